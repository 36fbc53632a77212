//! Between vtctl and nnc-daemon. A run's control socket speaks the same messages.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use vtsim_plan::{
    LinkChange, LinkSample, NodeAction, NodeId, Plan, Policy, Span, TimedAction, VirtualTime,
};

use crate::agent::{OutPiece, Stream};
use crate::window::{Grant, Leash, Window};

/// Where the daemon listens in Dom0.
pub const DOM0_SOCKET: &str = "/run/vtsim/control.sock";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Command {
    /// Boots the nodes, up to [`Event::Ready`]. The run's events go to whoever sent this.
    Boot(Box<Boot>),
    /// Stops QEMU at once, to be saved. It works only on the host link.
    Save,
    /// Runs a plan on the nodes that are ready.
    Start(Box<Job>),
    /// Answers [`Event::Window`].
    Grant(Grant),
    /// Answered by one [`Event::Reply`] with the same `id`, at time 0 at the earliest.
    Request { id: u64, request: Request },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Boot {
    /// As [`Plan::for_booting`] leaves it.
    pub plan: Plan,
    /// One for each of the plan's images.
    pub files: Vec<BootFiles>,
    /// The nodes that this rig has. The others are on other ranks.
    pub present: Vec<NodeId>,
    /// Whether frames will leave the rig.
    pub has_border: bool,
    /// Whether Xen's CPUs count their instructions on one clock, and so must take turns.
    pub cpus_share_a_clock: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Job {
    pub plan: Plan,
    /// Whether to wait at time 0.
    pub paused: bool,
    /// Whether to report every frame's bytes.
    pub capture: bool,
    pub leash: Option<Leash>,
}

/// Paths in Dom0.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BootFiles {
    pub kernel: PathBuf,
    pub initramfs: PathBuf,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    Status,
    /// Answered once every clock has caught up with the one that is furthest on.
    Pause,
    Resume,
    /// Both are answered once every clock is there, and leave the run paused.
    AdvanceBy(Span),
    AdvanceTo(VirtualTime),
    /// Made once every clock has caught up as for `Pause`.
    Change(Change),
    /// Runs a command in the node of this name. [`Event::Exec`] tells how it goes.
    Exec(String, Vec<String>),
    Set {
        policy: Option<Policy>,
        tick: Option<Span>,
    },
    /// Puts a domain that the user made into virtual time, by name or number, or takes it out.
    Join(String),
    Leave(String),
}

/// An action, with names as the user gave them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Change {
    Node(String, NodeAction),
    Link([String; 2], Box<[LinkChange; 2]>),
    Partition(Vec<Vec<String>>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Event {
    /// This node is ready for time 0.
    Booted(NodeId),
    /// All are, and wait for [`Command::Start`].
    Ready,
    Output(NodeId, Stream, #[serde(with = "serde_bytes")] Vec<u8>),
    Out(NodeId, Vec<u8>, OutPiece),
    /// Comes before the reply with this `id`.
    Exec {
        id: u64,
        news: ExecNews,
    },
    Traffic(TrafficReport),
    Window(Window),
    /// A scripted or live action has been carried out.
    Acted(TimedAction),
    /// Sent regularly from time 0 on.
    Status(Status),
    Reply {
        id: u64,
        reply: Result<Status, Refusal>,
    },
    /// The run is over, and the nodes have got this far in ending what still ran.
    WindingDown(VirtualTime),
    /// The run is over and all output has been sent. The status is that of its last instant.
    Finished(Status),
    /// The run cannot go on, for this reason.
    Failed(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ExecNews {
    Stdout(#[serde(with = "serde_bytes")] Vec<u8>),
    Stderr(#[serde(with = "serde_bytes")] Vec<u8>),
    Exited(u8),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    /// Nothing was done.
    #[error("{0}")]
    BadRequest(String),
    /// The run ended, or another command took over, before the request was met.
    #[error("{0}")]
    Unmet(String),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// How far the run has got. Under the exact policy, no running node's clock is behind this.
    pub sys_lvt: VirtualTime,
    /// Whether every clock stands at a limit set by `pause`, `advance` or `--paused`.
    pub paused: bool,
    /// Indexed by [`NodeId`].
    pub nodes: Vec<NodeStatus>,
    pub frames: FrameCounts,
    /// Frames that were lost because the daemon died, and are in none of the counts.
    pub lost_frames: u64,
    /// Virtual seconds for each real one, lately. Only vtctl outside the rig knows real time.
    pub speed: Option<f64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NodeStatus {
    pub name: String,
    pub state: NodeState,
    /// The greatest of `vcpus`.
    pub lvt: VirtualTime,
    pub vcpus: Vec<VirtualTime>,
    /// How long it has run since time 0.
    pub cpu: Span,
    /// Set once the node's `run` has ended.
    pub exit: Option<Exit>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum NodeState {
    #[default]
    Booting,
    Running,
    Frozen,
    /// By an event or a command.
    Crashed,
    /// Its kernel has panicked or powered off.
    Halted,
    /// On another rank.
    Elsewhere,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct FrameRecord {
    pub from: NodeId,
    pub to: NodeId,
    pub bytes: u32,
    pub sent: VirtualTime,
    /// The receiver's clock when it got the frame, if it did.
    pub received: Option<VirtualTime>,
}

/// What has happened on the network since the last report.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TrafficReport {
    /// In the order in which they met their fate.
    pub frames: Vec<FrameRecord>,
    /// For each node, in time order.
    pub captures: Vec<Capture>,
    pub samples: Vec<LinkSample>,
}

/// A frame that a node sent or received.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Capture {
    pub node: NodeId,
    pub time: VirtualTime,
    #[serde(with = "serde_bytes")]
    pub bytes: Vec<u8>,
}

impl Request {
    pub fn needs_virtual_time(&self) -> bool {
        match self {
            Self::Status | Self::Exec(..) | Self::Resume => false,
            Self::Change(Change::Node(_, action)) => action.needs_virtual_time(),
            Self::Change(_) => false,
            _ => true,
        }
    }
}

impl NodeState {
    pub fn is_down(self) -> bool {
        matches!(self, Self::Crashed | Self::Halted)
    }
}

impl Status {
    /// The clocks of the nodes that are running.
    pub fn clocks(&self) -> impl Iterator<Item = VirtualTime> {
        let running = self
            .nodes
            .iter()
            .filter(|node| node.state == NodeState::Running);
        running.map(|node| node.lvt)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Exit {
    pub status: u8,
    pub at: VirtualTime,
}

/// Counted from time 0, a broadcast once per receiver. Every frame sent is delivered, in flight
/// or dropped. The field names are those of `summary.json`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FrameCounts {
    pub sent: u64,
    pub delivered: u64,
    pub in_flight: u64,
    /// Those of `sent` that a link made.
    pub duplicated: u64,
    pub late: u64,
    pub max_error_ns: u64,
    pub dropped: DropCounts,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DropCounts {
    pub loss: u64,
    pub queue: u64,
    pub no_path: u64,
    pub down: u64,
}

impl FrameCounts {
    /// Adds another rank's. A frame between two ranks is in flight on neither.
    pub fn add(&mut self, more: &Self) {
        let dropped = &mut self.dropped;
        for (sum, count) in [
            (&mut self.sent, more.sent),
            (&mut self.delivered, more.delivered),
            (&mut self.duplicated, more.duplicated),
            (&mut self.late, more.late),
            (&mut dropped.loss, more.dropped.loss),
            (&mut dropped.queue, more.dropped.queue),
            (&mut dropped.no_path, more.dropped.no_path),
            (&mut dropped.down, more.dropped.down),
        ] {
            *sum += count;
        }
        self.max_error_ns = self.max_error_ns.max(more.max_error_ns);
        // One rank's report may be older than another's.
        self.in_flight = self
            .sent
            .saturating_sub(self.delivered + self.dropped.total());
    }
}

impl DropCounts {
    pub fn total(self) -> u64 {
        self.loss + self.queue + self.no_path + self.down
    }
}
