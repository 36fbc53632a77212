//! Where a run stands.

use serde::{Deserialize, Serialize};
use vtsim_plan::{FrameCounts, Span, VirtualTime};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// How far the run has got. Under the exact policy, no running node's clock is behind this.
    pub sys_lvt: VirtualTime,
    /// Whether every clock stands at a limit set by `pause`, `advance` or `--paused`.
    pub paused: bool,
    /// Indexed by [`vtsim_plan::NodeId`].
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
    /// These two are set once the node's `setup` and its `run` have ended.
    pub setup: Option<Exit>,
    pub exit: Option<Exit>,
    /// In all its boots. They are counted when the run ends, and only with our driver.
    pub qdisc_drops: Option<u64>,
    /// Why some of its output may be missing.
    pub fault: Option<String>,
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
    /// Its kernel has panicked or powered off, or its agent has broken down.
    Halted,
    /// On another rank.
    Elsewhere,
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
