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
    /// Frames pass only within each group, and among the nodes in none. No groups heal it.
    Partition(Vec<Vec<NodeId>>),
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
