//! Which faults may be drawn from the seed, where and when.

use serde::{Deserialize, Serialize};

use crate::{NodeId, VirtualTime};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Chaos {
    /// Each has something to hit.
    pub kinds: Vec<FaultKind>,
    /// These may be hit, and so may their links. They are in order.
    pub nodes: Vec<NodeId>,
    /// Whether the links between two switches may be hit too.
    pub hits_trunks: bool,
    pub from: VirtualTime,
    /// Every fault has been undone before this.
    pub until: VirtualTime,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum FaultKind {
    Partition,
    Cut,
    Loss,
    Delay,
    Crash,
    Freeze,
    Clock,
    Disk,
    Slow,
}

impl FaultKind {
    pub const ALL: [Self; 9] = [
        Self::Partition,
        Self::Cut,
        Self::Loss,
        Self::Delay,
        Self::Crash,
        Self::Freeze,
        Self::Clock,
        Self::Disk,
        Self::Slow,
    ];

    /// As a scenario writes it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Partition => "partition",
            Self::Cut => "cut",
            Self::Loss => "loss",
            Self::Delay => "delay",
            Self::Crash => "crash",
            Self::Freeze => "freeze",
            Self::Clock => "clock",
            Self::Disk => "disk",
            Self::Slow => "slow",
        }
    }
}
