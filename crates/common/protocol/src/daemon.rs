//! Between vtctl and nnc-daemon. A run's control socket speaks the same messages.

mod status;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use vtsim_plan::{
    Action, Capturing, Container, Guest, Image, InterfaceTable, LinkChange, Network, Node,
    NodeAction, NodeId, Policy, Span, SyncMode, TimedAction, TrafficReport, VirtualTime,
};

use crate::agent::{ReportFile, Shortage, Stream};
use crate::cards::{CardFinding, TcpSample};
use crate::cores::CorePiece;
use crate::modules::{ModuleReply, ModuleRequest};
use crate::out::OutPiece;
use crate::shell::{Input, Shell};
use crate::window::{Grant, Window};
pub use status::{Exit, NodeState, NodeStatus, Status};

/// Of these messages. [`Command::Hello`] and [`Event::Failed`] stay first and unchanged in every one.
pub const VERSION: u32 = 8;

/// Where the daemon listens in Dom0.
pub const DOM0_SOCKET: &str = "/run/vtsim/control.sock";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Command {
    /// Opens a connection to a socket, with the sender's [`VERSION`].
    Hello(u32),
    /// Boots the nodes, up to [`Event::Ready`]. The run's events go to whoever sent this.
    Boot(Box<Boot>),
    /// Runs a job on the nodes that are ready.
    Start(Box<Job>),
    /// Answers [`Event::Window`].
    Grant(Grant),
    /// Answered by one [`Event::Reply`] with the same `id`, at time 0 at the earliest.
    Request { id: u64, request: Request },
    /// Answers [`Event::ModulesWanted`].
    Modules(NodeId, ModuleReply),
    /// Replaces the scripted events `from` a time on. It answers [`Event::WarmedUp`], where the
    /// seed takes effect. Otherwise no clock must have reached that time.
    Branch {
        from: VirtualTime,
        seed: u64,
        events: Vec<TimedAction>,
    },
    /// Answers [`Event::OutWanted`].
    Out(NodeId, #[serde(with = "serde_bytes")] Vec<u8>),
    /// Brings the job's `stop` forward to this time, or to the present if that is past.
    StopAt(VirtualTime),
    /// For a rig that is back at a checkpoint: gives up on all who wait, carries out each request
    /// again at its time, and pauses at `until`. It is answered as [`Request::AdvanceTo`] is.
    Replay {
        id: u64,
        requests: Vec<(VirtualTime, Request)>,
        until: VirtualTime,
    },
}

/// What boots. Its bytes are part of the name of a saved rig.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Boot {
    /// These two have one for each node.
    pub guests: Vec<Guest>,
    pub files: Vec<BootFiles>,
    pub interfaces: InterfaceTable,
    /// Whether nodes find each other with ARP and NDP, rather than from preloaded tables.
    pub arp: bool,
    pub keeps_virtual_time: bool,
    /// Where vtctl takes the calls of [`crate::storage`], unless that is on the host link.
    pub storage_socket: Option<PathBuf>,
    /// The nodes that this rig has. The others are on other ranks.
    pub present: Vec<NodeId>,
    /// Whether frames will leave the rig, for another rank or a simulator.
    pub exports_frames: bool,
    /// Whether Xen's CPUs count their instructions on one clock, and so must take turns.
    pub cpus_share_a_clock: bool,
    pub datapath: Datapath,
}

/// How frames get from one node to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Datapath {
    /// Xen is the nodes' network card. Only in QEMU, and in virtual time.
    Direct,
    /// Through Dom0's kernel.
    Netfilter,
}

/// What runs on the guests, from time 0. It has no path of the host's, whose very length would
/// shift the rig's timing. The first fields are the plan's.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Job {
    pub nodes: Vec<Node>,
    pub containers: Vec<Option<Container>>,
    pub network: Network,
    pub hosts: Vec<(IpAddr, String)>,
    pub groups: BTreeMap<String, String>,
    pub events: Vec<TimedAction>,
    pub seed: u64,
    pub seed_from: VirtualTime,
    pub stop: VirtualTime,
    pub start_date: Span,
    pub policy: Policy,
    pub tick: Option<Span>,
    /// When to pause. Never, for a run that goes freely.
    pub pause_at: VirtualTime,
    /// Whether to wait for [`Command::Branch`] at `seed_from`.
    pub awaits_branch: bool,
    pub capturing: Capturing,
    /// Whether to send [`Event::Tcp`].
    pub watches_tcp: bool,
    /// None if the rig may run ahead freely.
    pub sync_mode: Option<SyncMode>,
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
    /// As `Exec`, on a terminal. The clocks stand while that waits for its user.
    Shell(Box<ShellRequest>),
    /// For the shell with this token.
    Input(u64, Input),
    /// For vtctl, which has the checkpoints. It is answered as `AdvanceTo` is.
    Rewind(VirtualTime),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ShellRequest {
    pub node: String,
    /// The caller picks it.
    pub token: u64,
    pub shell: Shell,
    /// How many times faster the node's CPU is while the shell's commands compute.
    pub speed_up: u32,
    /// For the run to make the shell's tools of. They are on its host.
    pub software: Image,
    /// Whether to refuse a node that cannot have them.
    pub needs_programs: bool,
}

/// An action, with names as the user gave them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Change {
    Node(String, NodeAction),
    /// With names as for [`vtsim_plan::Network::link_named`].
    Link(Vec<String>, Box<[LinkChange; 2]>),
    Partition(Vec<Vec<String>>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Event {
    /// The run cannot go on, or the command cannot be taken, for this reason.
    Failed(String),
    /// This node is ready for time 0.
    Booted(NodeId),
    /// All are, and wait for [`Command::Start`].
    Ready,
    Output {
        node: NodeId,
        stream: Stream,
        /// None while the node boots.
        at: Option<VirtualTime>,
        #[serde(with = "serde_bytes")]
        bytes: Vec<u8>,
    },
    Out(NodeId, OutPiece),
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
    /// The service in this place of the node's list has ended by itself. Its output came first.
    ServiceEnded(NodeId, u16, Exit),
    Shortage(NodeId, Shortage),
    ModulesWanted(NodeId, ModuleRequest),
    /// The run cannot go on because of a mistake in the scenario, which only a node could find.
    BadInput(String),
    /// Bytes at an offset of the node's disk, to be saved. They come from vtctl, which has them.
    SavedDisk {
        node: NodeId,
        disk: u8,
        offset: u64,
        #[serde(with = "serde_bytes")]
        bytes: Vec<u8>,
    },
    /// Every clock stands at the job's `seed_from`, and the run waits for [`Command::Branch`].
    WarmedUp,
    /// The node's kernel has panicked or powered off, at this time.
    Halted(NodeId, VirtualTime),
    /// Its output came first.
    ScriptEnded(NodeId, Script, Exit),
    /// These two are as the agent's messages of the same names.
    ServiceKilled(NodeId, u16),
    OutWanted(NodeId, u64),
    /// A failing disk has refused a write, for the first time since the node started.
    WriteFailed(NodeId),
    /// The run cannot go on, because at this time the frames in flight filled the rig's memory.
    FramesOverflowed(VirtualTime),
    Card(NodeId, CardFinding),
    Tcp(Vec<TcpSample>),
    Core(NodeId, CorePiece),
    /// The node's kernel has gone down at this time, and asked to be started again. It will be.
    RestartedItself(NodeId, VirtualTime),
    /// The clocks may go: at time 0, and after each restart.
    Joined,
    /// A request that [changes the run](Request::changes_the_run) took effect at this time.
    CarriedOut {
        id: u64,
        at: VirtualTime,
    },
}

/// A node's jobs, which the end of a run waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Script {
    Setup,
    Run,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ExecNews {
    /// The shell now takes input.
    Opened,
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

impl Job {
    /// What the links and the nodes draw from at time 0. No run's own seed changes a warm-up.
    pub fn first_seed(&self) -> u64 {
        match self.seed_from {
            VirtualTime::ZERO => self.seed,
            _ => u64::MAX,
        }
    }
}

impl Command {
    /// The answer of a `listener` that cannot go on with a connection which opened with this.
    pub fn refusal_as_greeting(&self, listener: &str) -> Option<Event> {
        let cause = match self {
            Self::Hello(VERSION) => return None,
            Self::Hello(theirs) => format!(
                "{listener} speaks protocol {VERSION}, and this vtctl speaks {theirs}; use the vtctl that came with it"
            ),
            _ => format!("{listener} was not told which protocol this is"),
        };
        Some(Event::Failed(cause))
    }
}

impl Event {
    /// Whether vtctl may answer it before the clocks go on: it is a question, may fail the run, or
    /// marks the place for a checkpoint.
    pub fn is_urgent(&self) -> bool {
        match self {
            Self::Window(_) | Self::ModulesWanted(..) | Self::OutWanted(..) => true,
            Self::Joined | Self::WarmedUp => true,
            Self::ScriptEnded(..) | Self::ServiceEnded(..) | Self::Halted(..) => true,
            Self::Acted(done) => matches!(done.action, Action::Node(_, NodeAction::Crash)),
            Self::Output { stream, .. } => matches!(
                stream,
                Stream::Report(ReportFile::Assertions | ReportFile::Sdk, _)
            ),
            _ => false,
        }
    }
}

impl Request {
    /// The others only watch it, or say when its clocks may go.
    pub fn changes_the_run(&self) -> bool {
        matches!(
            self,
            Self::Change(_) | Self::Set { .. } | Self::Exec(..) | Self::Shell(_) | Self::Input(..)
        )
    }

    pub fn needs_virtual_time(&self) -> bool {
        match self {
            Self::Status | Self::Exec(..) | Self::Resume => false,
            Self::Shell(_) | Self::Input(..) => false,
            Self::Change(Change::Node(_, action)) => action.needs_virtual_time(),
            Self::Change(_) => false,
            _ => true,
        }
    }
}
