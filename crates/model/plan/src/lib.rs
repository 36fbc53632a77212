//! A scenario after checking: groups expanded, defaults filled in, names resolved.
//!
//! Everything downstream of the scenario reader works from a [`Plan`] and trusts it.

mod account;
mod address;
mod chaos;
mod clock;
mod configuration;
mod disk;
mod event;
mod frames;
mod guest;
mod image;
mod interface;
mod link;
mod link_names;
mod network;
mod outside;
mod spelling;
mod wireless;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

pub use account::Account;
pub use address::{
    ETHERNET_HEADER_BYTES, EthernetHeader, FULL_FRAME_BYTES, IPV4_PREFIX_LEN, IPV6_PREFIX_LEN, Mac,
    NodeId,
};
pub use chaos::{Chaos, FaultKind};
pub use clock::{Clock, Drift, Offset};
pub use configuration::{Configuration, InterfaceSettings, Route};
pub use disk::{Disk, OnCrash};
pub use event::{Action, Barrier, NetworkAction, NodeAction, TimedAction};
pub use frames::{Alterations, Capture, DropCounts, FrameCounts, FrameRecord, TrafficReport};
pub use guest::Guest;
pub use image::{
    Container, ContainerSource, DEFAULT_PATH, ENTRYPOINT, FALLBACK_PROGRAM_DIR, HEALTHCHECK, Image,
    Kernel, PROGRAM_DIR, find_program,
};
pub use interface::{FIRST_INTERFACE, Interface, InterfaceId, InterfaceTable};
pub use ipnet::IpNet;
pub use link::{Aqm, BitRate, Capacity, LinkChange, LinkSettings, Loss, QueueLimit};
pub use network::{DropReason, Flow, Link, LinkSample, LinkUsage, Network, Pattern, Vertex};
pub use nsx_abi::control::{MAX_NANOS, Policy, TICKS};
pub use nsx_abi::{Dilation, Span, VirtualTime};
pub use outside::{Device, Payload, Portal, Rank, RemotePacket, Simulator, SyncMode, Way};
pub use spelling::suggestion;
pub use wireless::{Reach, Track, Wireless};

/// These four are for one plan.
pub const MAX_NODES: usize = 1000;
pub const MAX_NAMED_INTERFACES: usize = 3000;
pub const MAX_SWITCHES: usize = 20_000;
pub const MAX_LINKS: usize = 200_000;
/// These two are for one node.
pub const MAX_DISKS: usize = 8;
pub const MAX_MEMORY_MIB: u64 = 65_536;

/// 2000-01-01T00:00:00Z. Every boot has it, so that runs with any date can share one.
pub const DEFAULT_START_DATE: Span = Span::from_secs(946_684_800);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub seed: u64,
    /// When the seed takes effect. What comes before is the *warm-up*, which no seed changes.
    pub seed_from: VirtualTime,
    /// Whether a service that dies of its own accord fails the run.
    pub is_strict: bool,
    /// Its faults are not among the `events` until they have been drawn.
    pub chaos: Option<Chaos>,
    pub stop: VirtualTime,
    /// The wall clock at time 0, counted from the Unix epoch.
    pub start_date: Span,
    /// Whether that is the host's date, which each rank has read for itself.
    pub starts_now: bool,
    /// Whether nodes find each other with ARP and NDP, rather than from preloaded tables.
    pub arp: bool,
    /// Indexed by [`NodeId`].
    pub nodes: Vec<Node>,
    pub images: Vec<Image>,
    pub network: Network,
    /// The lines of /etc/hosts. Empty if each node's name stands for the addresses of its `eth0`.
    pub hosts: Vec<(IpAddr, String)>,
    pub simulator: Option<Simulator>,
    /// One for each node if they all stand for portals, and otherwise none.
    pub portals: Vec<Portal>,
    pub scheduler: Scheduler,
    pub policy: Policy,
    /// The longest turn on a CPU, if the scenario sets it.
    pub tick: Option<Span>,
    /// What the user should know about how the scenario was read.
    pub notes: Vec<String>,
    /// In time order, and at one time in the scenario's order.
    pub events: Vec<TimedAction>,
    /// The files that were read with the scenario, such as traces.
    pub inputs: Vec<PathBuf>,
    /// Only in a scenario that a search wrote.
    pub found_with: Option<Fingerprint>,
}

/// Hashes of what a run depends on besides its scenario.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fingerprint {
    /// The rig's id.
    pub rig: String,
    /// By the name of each node or group that has software.
    pub software: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Node {
    /// A valid host name, so also safe as a file name.
    pub name: String,
    /// The node's place in its group, from 1.
    pub index: u32,
    /// Which of [`Plan::images`] it has. The nodes of a group share one.
    pub image: usize,
    /// Whether it reads that from a block device, after the boot. vtctl works it out.
    pub reads_on_demand: bool,
    /// What its container image says. vtctl fills it in.
    pub container: Option<Container>,
    /// A disk comes after any that it is mounted in.
    pub disks: Vec<Disk>,
    pub clock: Clock,
    /// If the scenario gives none, vtctl works it out from the image before the run.
    pub memory_mib: Option<u64>,
    pub vcpus: u8,
    /// If the scenario names one.
    pub rank: Option<Rank>,
    pub dilation: Dilation,
    /// Added to the kernel's command line.
    pub kernel_args: String,
    pub start: VirtualTime,
    pub configuration: Configuration,
    /// These two are `/bin/sh` scripts. The first runs from time 0, and ends before all else.
    pub setup: Option<String>,
    pub run: Option<String>,
    pub expect: u8,
    pub services: Vec<String>,
    pub env: BTreeMap<String, String>,
    /// Whether `run` and the services write to terminals, rather than to pipes.
    pub tty: bool,
    /// As [`Account::find`] takes it. It is not for `setup`.
    pub user: Option<String>,
    pub workdir: Option<String>,
}

/// Xen's own two are baselines, on which the nodes keep ordinary time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scheduler {
    Nsx,
    Credit,
    Credit2,
}

impl Scheduler {
    /// As Xen knows it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Nsx => "nsx",
            Self::Credit => "credit",
            Self::Credit2 => "credit2",
        }
    }
}

impl Plan {
    pub fn has_runs(&self) -> bool {
        self.nodes.iter().any(|node| node.run.is_some())
    }

    pub fn keeps_virtual_time(&self) -> bool {
        self.scheduler == Scheduler::Nsx && self.policy != Policy::Psx
    }

    /// They stay out of the rig, where even their length would shift its timing.
    pub fn without_host_paths(&self) -> Self {
        Self {
            images: Vec::new(),
            notes: Vec::new(),
            simulator: None,
            chaos: None,
            starts_now: false,
            inputs: Vec::new(),
            found_with: None,
            ..self.clone()
        }
    }

    /// What must be equal on all ranks. If it starts now, they all take rank 0's date.
    pub fn as_ranks_share_it(&self) -> Self {
        Self {
            start_date: if self.starts_now {
                Span::ZERO
            } else {
                self.start_date
            },
            ..self.without_host_paths()
        }
    }

    /// The first node that is dilated, drifts or is restarted, which ordinary time does not allow.
    pub fn node_that_needs_virtual_time(&self) -> Option<&Node> {
        let by_event = self.events.iter().find_map(|event| match event.action {
            Action::Node(id, action) if action.needs_virtual_time() => Some(self.node(id)),
            _ => None,
        });
        self.nodes
            .iter()
            .find(|node| node.dilation != Dilation::NONE || node.clock.drift != Drift::NONE)
            .or(by_event)
    }

    /// Whether an event starts the node again, at `time` or later.
    pub fn restarts_from(&self, node: NodeId, time: VirtualTime) -> bool {
        let restarts = [NodeAction::Restart, NodeAction::Reboot].map(|it| Action::Node(node, it));
        let mut events = self.events.iter();
        events.any(|event| event.at >= time && restarts.contains(&event.action))
    }

    pub fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id.index()]
    }

    /// The name of the node's group, or its own if it is in none.
    pub fn group_name(&self, id: NodeId) -> &str {
        let node = self.node(id);
        let next = self.nodes.get(id.index() + 1);
        let is_in_group = node.index > 1 || next.is_some_and(|next| next.index == 2);
        let group = node.name.strip_suffix(&node.index.to_string());
        group.filter(|_| is_in_group).unwrap_or(&node.name)
    }

    pub fn nodes_with_ids(&self) -> impl Iterator<Item = (NodeId, &Node)> {
        (0..).map(NodeId).zip(&self.nodes)
    }
}
