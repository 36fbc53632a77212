//! What was read: a scenario with its groups expanded, its defaults filled in and its names resolved.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;

use crate::{
    Action, Chaos, Dilation, Drift, Image, Network, Node, NodeAction, NodeId, Policy, Portal, Rank,
    Simulator, Span, TimedAction, VirtualTime,
};

#[derive(Clone, Debug, PartialEq)]
pub struct Scenario {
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
    pub groups: Vec<Group>,
    pub images: Vec<Image>,
    pub network: Network,
    /// The lines of /etc/hosts. Empty if each node's name stands for the addresses of its `eth0`.
    pub hosts: Vec<(IpAddr, String)>,
    pub simulator: Option<Simulator>,
    /// They are the network's end points in a scenario that has no nodes.
    pub portals: Vec<Portal>,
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
#[derive(Clone, Debug, PartialEq)]
pub struct Fingerprint {
    /// The rig's id.
    pub rig: String,
    /// By the name of each node or group that has software.
    pub software: BTreeMap<String, String>,
}

/// The nodes of one `[[node]]` section, and the machine that it asks for.
#[derive(Clone, Debug, PartialEq)]
pub struct Group {
    pub name: String,
    /// In order. A section with no `count` has one.
    pub members: Vec<NodeId>,
    /// Which of [`Scenario::images`] they have.
    pub image: usize,
    /// None leaves it to their software.
    pub memory_mib: Option<u64>,
    pub vcpus: u8,
    pub kernel_args: String,
    /// If the scenario names one.
    pub rank: Option<Rank>,
}

impl Scenario {
    pub fn has_runs(&self) -> bool {
        self.nodes.iter().any(|node| node.run.is_some())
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

    pub fn group_of(&self, id: NodeId) -> &Group {
        &self.groups[self.groups.partition_point(|group| group.members[0] <= id) - 1]
    }

    /// Each of the images, with the groups that have it.
    pub fn groups_by_image(&self) -> Vec<(&Image, Vec<&Group>)> {
        let mut all = Vec::from_iter(self.images.iter().map(|image| (image, Vec::new())));
        for group in &self.groups {
            all[group.image].1.push(group);
        }
        all
    }

    /// For a portal, which is in no group, it is its own name.
    pub fn group_name(&self, id: NodeId) -> String {
        let portal = self.portals.get(id.index());
        portal
            .map_or_else(|| &self.group_of(id).name, |it| &it.name)
            .clone()
    }

    /// By the name of each member of a group.
    pub fn group_names(&self) -> BTreeMap<String, String> {
        let names = |(id, node): (NodeId, &Node)| (node.name.clone(), self.group_name(id));
        let all = self.nodes_with_ids().map(names);
        all.filter(|(name, group)| name != group).collect()
    }

    pub fn nodes_with_ids(&self) -> impl Iterator<Item = (NodeId, &Node)> {
        (0..).map(NodeId).zip(&self.nodes)
    }
}
