//! Between nnc-daemon and process 1 of a node.

use serde::{Deserialize, Serialize};
use vtsim_plan::{CardLink, Container, Drift, Node, NodeId, Offset, Span};

use crate::cards::CardNews;
use crate::cores::CorePiece;
use crate::modules::{ModuleReply, ModuleRequest};
use crate::out::OutPiece;
use crate::shell::{Input, Shell, ShellState};
use crate::storage::Volume;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ToAgent {
    /// The first message.
    Prepare(Preparation),
    /// The second. A template never gets it, but each of its clones does.
    Setup(Box<Setup>),
    /// May follow the node's first `Ready`. The node is then off the timeline again, until its next.
    Configure {
        /// Without its commands.
        node: Box<Node>,
        container: Option<Container>,
        /// Whether no earlier boot has had its disks.
        are_disks_new: bool,
        /// In place of those of the [`Preparation`].
        hosts: Option<String>,
        /// For a container's name server: on each line a node's name, and its further names.
        aliases: String,
        /// Whether vtctl has an /out from an earlier boot, which `OutWanted` asks for.
        has_out: bool,
        /// As in [`Setup`], and in place of that.
        start_date: Span,
    },
    /// Follows the last `Ready`. In ordinary time, time 0 is [`WARM_UP`] after the TSC,
    /// which all domains then share, read `sent_tsc`. The node's `clock` is as it stands now.
    Start {
        node: Box<Node>,
        sent_tsc: u64,
        /// Those that differ from the default.
        links: Vec<(u8, CardLink)>,
        start_date: Span,
    },
    /// Runs a command, known by this number.
    Exec(u64, Vec<String>),
    /// The run is over: end every process, send what they printed and /out, and answer `Stopped`.
    Stop,
    /// The link of the interface with this number has changed.
    Link(u8, CardLink),
    /// Answers the oldest `ModulesWanted`.
    Modules(ModuleReply),
    /// End every process, send /out, write out the disks, and answer `ReadyToReboot`.
    Reboot,
    StepClock(Offset),
    /// Xen has just changed it.
    Drift(Drift),
    /// The warm-up is over, and the processor draws from the run's seed.
    Reseed,
    /// As `Exec`, on a terminal. What that shows comes as [`Stream::ExecStdout`].
    Shell(u64, Box<Shell>),
    Input(u64, Input),
    /// Answers `OutWanted`. It is empty at the end.
    Out(#[serde(with = "serde_bytes")] Vec<u8>),
}

/// What is the same for every node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Preparation {
    /// The nodes' lines of /etc/hosts.
    pub hosts: String,
    /// How many nodes it knows without ARP: all, or none.
    pub known_nodes: u16,
    /// Whether it is to be cloned. It then answers `Ready`, with the instant for that.
    pub is_template: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Setup {
    pub id: NodeId,
    pub name: String,
    /// How many the node has besides `eth0`.
    pub named_interfaces: u8,
    pub volumes: Vec<Volume>,
    pub keeps_virtual_time: bool,
    /// The wall clock at the instant that the node joins. It is the boot's, which runs share.
    pub start_date: Span,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum FromAgent {
    /// The node is configured and quiet. Time 0 is when its TSC, which counts nanoseconds,
    /// reads `zero_tsc`; that is just ahead, and the daemon leaps the clock there.
    /// In ordinary time it means nothing.
    Ready {
        zero_tsc: u64,
    },
    Output {
        stream: Stream,
        /// The TSC when it was written.
        tsc: u64,
        #[serde(with = "serde_bytes")]
        bytes: Vec<u8>,
    },
    /// `run` has ended, with this status, or 128 plus the signal that ended it.
    Exited(u8),
    ExecEnded(u64, u8),
    Out(OutPiece),
    /// Asks for the encoded pieces of its last whole /out, from this offset on.
    OutWanted(u64),
    Stopped,
    /// The agent cannot go on, for this reason.
    Failed(String),
    /// A service has ended before it was told to, with a status as for `Exited`. One that has put
    /// itself in the background may end a second time.
    ServiceEnded(u16, u8),
    /// It was still there after [`STOP_GRACE`].
    ServiceKilled(u16),
    Shortage(Shortage),
    /// `setup` has ended, with a status as for `Exited`. Unless that is 0, nothing else starts.
    SetupEnded(u8),
    /// The node's kernel does not take the scenario's configuration, for this reason.
    Refused(String),
    ModulesWanted(ModuleRequest),
    ReadyToReboot,
    Shell(ShellNews),
    Card(CardNews),
    Core(CorePiece),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ShellNews {
    pub number: u64,
    /// How many it has had. Another may be on its way.
    pub inputs: u64,
    pub state: ShellState,
}

/// A way in which a node's memory has shaped the run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Shortage {
    /// The kernel has killed a program of this name.
    OomKill(String),
    /// The kernel has refused one this many bytes, or 0 if it does not say.
    Refusal(String, u64),
    /// TCP has held its sockets back.
    TcpPressure,
    /// UDP has dropped this many datagrams since the node booted.
    UdpDrops(u64),
}

/// One of a node's output files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Stream {
    Stdout,
    Stderr,
    /// Both outputs of a service, by its place in the node's list, from 0.
    Service(u16),
    /// The kernel's console. The daemon reads it without the agent's help.
    Console,
    /// These two are for whoever asked for that command, and not for a file.
    ExecStdout(u64),
    ExecStderr(u64),
    /// What programs write to a file of ours. Lines that are written at once have different
    /// numbers, and so do not mix.
    Report(ReportFile, u8),
}

/// The files that `VT_ASSERT`, `ANTITHESIS_SDK_LOCAL_OUTPUT` and `VT_METRICS` name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum ReportFile {
    Assertions,
    Sdk,
    Metrics,
}

/// Whether an exit status is that of SIGILL, SIGABRT, SIGBUS, SIGFPE or SIGSEGV. No program means
/// to end so.
pub fn is_crash(status: u8) -> bool {
    matches!(status.wrapping_sub(128), 4 | 6 | 7 | 8 | 11)
}

/// No message from an agent is longer.
pub const MAX_REPORT_BYTES: usize = 128 << 10;

/// What a node boots with and keeps, whatever root it then gets.
pub const OWN_DIR: &str = "/.vtsim";

/// The agent loads every kernel module in this folder, in the order of their names.
pub const MODULE_DIR: &str = "/.vtsim/modules";

/// The longest that an agent waits between SIGTERM and SIGKILL. It is Docker's.
pub const STOP_GRACE: Span = Span::from_secs(10);

/// The last entry of every initramfs. If it is missing, the kernel ran out of room.
pub const END_MARK: &str = ".vtsim-end";

/// Before time 0: long enough for a link to come up and for IPv6 to finish announcing itself.
pub const WARM_UP: Span = Span::from_secs(3);
