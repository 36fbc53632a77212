//! What a run is made from, with a type for each stage. None of it reads the host.
//!
//! | stage | type | made by |
//! |---|---|---|
//! | what was read | [`Scenario`] | The scenario reader, which has checked it. All later code trusts it. |
//! | what can be run | [`Plan`] | Fitting the nodes to their software. |
//! | what boots | the protocol's `Boot`, with a [`Guest`] for each node | A session, from the plan. |
//! | what runs | the protocol's `Job`, with a [`Node`] for each guest | The same. |

mod account;
mod address;
mod card;
mod chaos;
mod clock;
mod configuration;
mod disk;
mod event;
mod frames;
mod heap;
mod image;
mod interface;
mod link;
mod link_names;
mod network;
mod node;
mod outside;
mod plan;
mod scenario;
mod signals;
mod spelling;
mod wireless;

pub use account::Account;
pub use address::{
    ETHERNET_HEADER_BYTES, EthernetHeader, FULL_FRAME_BYTES, IPV4_PREFIX_LEN, IPV6_PREFIX_LEN, Mac,
    NodeId,
};
pub use card::CardLink;
pub use chaos::{Chaos, FaultKind};
pub use clock::{Clock, Drift, Offset};
pub use configuration::{Configuration, InterfaceSettings, Route};
pub use disk::{Disk, OnCrash};
pub use event::{Action, Barrier, NetworkAction, NodeAction, TimedAction};
pub use frames::{
    Alterations, Capture, Capturing, DropCounts, FrameCounts, FrameRecord, TrafficReport,
};
pub use heap::{heap_mib, memory_for_heap};
pub use image::{
    ALIASES, CONTAINER, Container, ContainerSource, DEFAULT_PATH, ENTRYPOINT, EXEC,
    FALLBACK_PROGRAM_DIR, HEALTHCHECK, INIT, IPV6_SYSCTL, Image, Kernel, NAME_SERVER, PROGRAM_DIR,
    PROJECT_VARIABLE, STOP_SIGNAL_VARIABLE, WARN,
};
pub use interface::{FIRST_INTERFACE, Interface, InterfaceId, InterfaceTable};
pub use ipnet::{IpNet, IpSubnets};
pub use link::{
    Aqm, BitRate, Capacity, LinkChange, LinkSettings, Loss, OPPORTUNITY_BYTES, QueueLimit,
};
pub use network::{DropReason, Flow, Link, LinkSample, LinkUsage, Network, Pattern, Vertex};
pub use node::Node;
pub use nsx_abi::control::{MAX_NANOS, Policy, TICKS};
pub use nsx_abi::{Dilation, Span, VirtualTime};
pub use outside::{
    Device, Payload, PortSignal, Portal, PortalKind, Rank, RemotePacket, Simulator, SyncMode, Way,
};
pub use plan::{Guest, Plan, Scheduler};
pub use scenario::{Fingerprint, Group, Scenario};
pub use signals::signal_number;
pub use spelling::suggestion;
pub use wireless::{Position, Reach, Track, Wireless, distance};

/// These five are for one scenario. Xen has 32,768 cards, for each `eth0` and the named interfaces.
pub const MAX_NODES: usize = 10_000;
pub const MAX_NAMED_INTERFACES: usize = 22_000;
/// Each signal is held against every radio, and the results list every pair in range.
pub const MAX_RADIOS: usize = 1000;
pub const MAX_SWITCHES: usize = 20_000;
pub const MAX_LINKS: usize = 200_000;
/// These two are for one node.
pub const MAX_DISKS: usize = 8;
pub const MAX_MEMORY_MIB: u64 = 65_536;

/// 2000-01-01T00:00:00Z. Every boot has it, so that runs with any date can share one.
pub const DEFAULT_START_DATE: Span = Span::from_secs(946_684_800);
