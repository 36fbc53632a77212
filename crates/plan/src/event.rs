//! Changes to a run, scripted or live.

use serde::{Deserialize, Serialize};

use crate::{Dilation, NodeId, VirtualTime};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TimedAction {
    pub at: VirtualTime,
    pub action: Action,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Action {
    Node(NodeId, NodeAction),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum NodeAction {
    Freeze,
    Thaw,
    Crash,
    Restart,
    Dilate(Dilation),
}
