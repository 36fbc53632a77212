//! What each kind of fault may hit.
//!
//! What the scenario's own events change before `until` is left alone. So a fault is always undone
//! by going back to the settings of time 0.

use std::collections::BTreeSet;

use vtsim_plan::{Action, Chaos, Dilation, FaultKind, NetworkAction, NodeAction, NodeId, Scenario};

use crate::links::{Links, in_order};

pub struct Targets {
    /// Those that a partition may cut off. Empty if there can be none.
    pub(crate) partitioned: Vec<NodeId>,
    /// For cuts, loss and delay.
    pub(crate) links: Links,
    /// For crashes and freezes.
    pub(crate) stopped: Vec<NodeId>,
    pub(crate) disks: Vec<(NodeId, u8)>,
    pub(crate) clocks: Vec<NodeId>,
    pub(crate) slowed: Vec<NodeId>,
}

impl Targets {
    /// The kinds of `chaos` do not matter.
    pub fn of(scenario: &Scenario, chaos: &Chaos) -> Self {
        let (mut stopped, mut dilated, mut changed) = Default::default();
        let events = scenario.events.iter();
        for event in events.take_while(|event| event.at < chaos.until) {
            match &event.action {
                Action::Network(NetworkAction::Link(ends, _)) => {
                    BTreeSet::insert(&mut changed, in_order(*ends))
                }
                Action::Node(id, NodeAction::Dilate(_)) => BTreeSet::insert(&mut dilated, *id),
                // Steps add up, and so do partitions.
                Action::Node(_, NodeAction::StepClock(_) | NodeAction::SetDrift(_))
                | Action::Network(_) => continue,
                Action::Node(id, _) => BTreeSet::insert(&mut stopped, *id),
            };
        }
        let except = |left_alone: &BTreeSet<NodeId>| -> Vec<NodeId> {
            let nodes = chaos.nodes.iter().copied();
            nodes.filter(|id| !left_alone.contains(id)).collect()
        };
        let has_network = scenario.simulator.is_none();
        let stopped = except(&stopped);
        let disks_of = |&id: &NodeId| {
            (0..)
                .take(scenario.node(id).disks.len())
                .map(move |it| (id, it))
        };
        let mut slowed = except(&dilated);
        slowed.retain(|&id| slower(scenario.node(id).dilation, 2).is_some());
        Self {
            partitioned: match has_network && scenario.nodes.len() > 1 {
                true => chaos.nodes.clone(),
                false => Vec::new(),
            },
            links: match has_network {
                true => Links::of(&scenario.network, chaos, &changed),
                false => Links::default(),
            },
            disks: stopped.iter().flat_map(disks_of).collect(),
            stopped,
            clocks: chaos.nodes.clone(),
            slowed,
        }
    }

    pub fn has_any(&self, kind: FaultKind) -> bool {
        !match kind {
            FaultKind::Partition => self.partitioned.is_empty(),
            FaultKind::Cut | FaultKind::Loss | FaultKind::Delay => self.links.count() == 0,
            FaultKind::Crash | FaultKind::Freeze => self.stopped.is_empty(),
            FaultKind::Clock => self.clocks.is_empty(),
            FaultKind::Disk => self.disks.is_empty(),
            FaultKind::Slow => self.slowed.is_empty(),
        }
    }
}

/// None if no CPU can be that slow.
pub(crate) fn slower(dilation: Dilation, times: u64) -> Option<Dilation> {
    Dilation::from_millionths(dilation.as_millionths() / times)
}
