//! One fault, from its start to its undoing.

use serde::{Deserialize, Serialize};
use vtsim_plan::{Barrier, Chaos, Dilation, FaultKind, NodeId, Offset, Span, Vertex, VirtualTime};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fault {
    pub start: VirtualTime,
    /// Only a crash may end when it starts.
    pub end: VirtualTime,
    pub effect: Effect,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Effect {
    Partition(Barrier),
    Cut {
        ends: [Vertex; 2],
        is_silent: bool,
    },
    /// With this probability for each frame.
    Loss([Vertex; 2], f64),
    /// On top of the link's latency.
    Delay([Vertex; 2], Span),
    Crash(NodeId),
    Freeze(NodeId),
    Clock(NodeId, Offset),
    /// The node restarts at the end, because ext4 may have turned read-only.
    Disk {
        node: NodeId,
        disk: u8,
        /// Whether the disk works again half-way, so that programs can go on after an error.
        recovers_early: bool,
    },
    Slow(NodeId, Dilation),
}

impl Effect {
    pub fn kind(&self) -> FaultKind {
        match self {
            Self::Partition(_) => FaultKind::Partition,
            Self::Cut { .. } => FaultKind::Cut,
            Self::Loss(..) => FaultKind::Loss,
            Self::Delay(..) => FaultKind::Delay,
            Self::Crash(_) => FaultKind::Crash,
            Self::Freeze(_) => FaultKind::Freeze,
            Self::Clock(..) => FaultKind::Clock,
            Self::Disk { .. } => FaultKind::Disk,
            Self::Slow(..) => FaultKind::Slow,
        }
    }

    /// The node that it stops or restarts.
    fn stopped_node(&self) -> Option<NodeId> {
        match *self {
            Self::Crash(node) | Self::Freeze(node) | Self::Disk { node, .. } => Some(node),
            _ => None,
        }
    }

    /// Whether undoing one would undo the other too.
    fn clashes_with(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Partition(a), Self::Partition(b)) => a == b,
            (Self::Cut { ends: a, .. }, Self::Cut { ends: b, .. })
            | (Self::Loss(a, _), Self::Loss(b, _))
            | (Self::Delay(a, _), Self::Delay(b, _)) => a == b,
            (Self::Clock(a, _), Self::Clock(b, _)) | (Self::Slow(a, _), Self::Slow(b, _)) => a == b,
            _ => self.stopped_node().is_some() && self.stopped_node() == other.stopped_node(),
        }
    }
}

impl Fault {
    pub fn length(&self) -> Span {
        self.start.until(self.end)
    }

    /// Whether the two cannot be in one run.
    pub fn clashes_with(&self, other: &Self) -> bool {
        self.start <= other.end
            && other.start <= self.end
            && self.effect.clashes_with(&other.effect)
    }
}

/// The times at which faults may start and end: round ones, so that a scenario is easy to read.
#[derive(Clone, Copy)]
pub(crate) struct Grid {
    from: VirtualTime,
    step_nanos: u64,
    /// The number of the last time, which is before `until`. The first has 0.
    pub last: u64,
}

impl Grid {
    const MAX_STEP: Span = Span::from_millis(1);
    const MIN_STEPS: u64 = 100;

    pub fn of(chaos: &Chaos) -> Self {
        let window = chaos.from.until(chaos.until).as_nanos();
        let step_nanos = (window / Self::MIN_STEPS).clamp(1, Self::MAX_STEP.as_nanos());
        Self {
            from: chaos.from,
            step_nanos,
            last: window.saturating_sub(1) / step_nanos,
        }
    }

    pub fn time(self, number: u64) -> VirtualTime {
        self.from + Span::from_nanos(number * self.step_nanos)
    }

    pub fn number(self, time: VirtualTime) -> u64 {
        self.from.until(time).as_nanos() / self.step_nanos
    }

    pub fn middle(self, fault: &Fault) -> VirtualTime {
        self.time(self.number(fault.start).midpoint(self.number(fault.end)))
    }
}
