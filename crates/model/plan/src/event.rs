//! Changes to a run, scripted or live.

use serde::{Deserialize, Serialize};

use crate::{Dilation, Drift, LinkChange, NodeId, Offset, Vertex, VirtualTime};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TimedAction {
    pub at: VirtualTime,
    pub action: Action,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Action {
    Node(NodeId, NodeAction),
    Network(NetworkAction),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum NetworkAction {
    /// For every link between the two: the change from the first to the second, and back.
    Link([Vertex; 2], Box<[LinkChange; 2]>),
    /// Frames pass only within each group, and among the nodes in none. No groups heal it, and
    /// remove every barrier.
    Partition(Vec<Vec<NodeId>>),
    AddBarrier(Barrier),
    /// Removes one that is equal to this.
    RemoveBarrier(Barrier),
}

/// A partition that adds to any others. A node that is on neither side reaches both.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Barrier {
    /// Each is in order. So are the two, unless it is one-way.
    sides: [Vec<NodeId>; 2],
    /// Whether frames from the second side still reach the first.
    is_one_way: bool,
}

impl Barrier {
    pub fn new(mut sides: [Vec<NodeId>; 2], is_one_way: bool) -> Self {
        for side in &mut sides {
            side.sort_unstable();
        }
        if !is_one_way {
            sides.sort_unstable();
        }
        Self { sides, is_one_way }
    }

    pub fn sides(&self) -> &[Vec<NodeId>; 2] {
        &self.sides
    }

    pub fn is_one_way(&self) -> bool {
        self.is_one_way
    }

    pub fn stops(&self, from: NodeId, to: NodeId) -> bool {
        let has = |side: usize, node: NodeId| self.sides[side].binary_search(&node).is_ok();
        has(0, from) && has(1, to) || !self.is_one_way && has(1, from) && has(0, to)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum NodeAction {
    Freeze,
    Thaw,
    Crash,
    Restart,
    Dilate(Dilation),
    /// Ends the node's processes and unmounts its disks. A `Restart` follows.
    Reboot,
    StepClock(Offset),
    SetDrift(Drift),
    /// `disk` is its place among the node's.
    FailDisk {
        disk: u8,
        is_failing: bool,
    },
}

impl NodeAction {
    pub fn needs_virtual_time(self) -> bool {
        matches!(
            self,
            Self::Restart | Self::Reboot | Self::Dilate(_) | Self::SetDrift(_)
        )
    }
}

impl NetworkAction {
    /// A node that would make `groups` no partition.
    pub fn repeated_node(groups: &[Vec<NodeId>]) -> Option<NodeId> {
        let mut seen = std::collections::BTreeSet::new();
        groups
            .iter()
            .flatten()
            .copied()
            .find(|&node| !seen.insert(node))
    }
}
