//! When a fault of its node excuses the death of a service.
//!
//! A service may well give up after an error of its disk, a freeze, or a jump of its clock. What
//! happens to the network hits no service.

use std::collections::BTreeSet;

use vtsim_plan::{Node, NodeAction, Span, VirtualTime};

/// How long a fault still excuses once it has been undone.
const AFTERMATH: Span = Span::from_secs(5);

/// The faults of one node.
#[derive(Clone, Default)]
pub struct Excuses {
    is_frozen: bool,
    failing_disks: BTreeSet<u8>,
    /// Until a restart, ext4 may be read-only, or have yet to tell of the error.
    has_lost_a_write: bool,
    /// The sum of the steps of its clock.
    stepped_ns: i64,
    has_other_drift: bool,
    has_other_speed: bool,
    aftermath_until: VirtualTime,
}

impl Excuses {
    pub fn note_action(&mut self, planned: &Node, action: NodeAction, at: VirtualTime) {
        let was_hit = self.is_hit();
        match action {
            NodeAction::Freeze => self.is_frozen = true,
            NodeAction::Thaw | NodeAction::Crash => self.is_frozen = false,
            NodeAction::Dilate(dilation) => self.has_other_speed = dilation != planned.dilation,
            NodeAction::SetDrift(drift) => self.has_other_drift = drift != planned.clock.drift,
            NodeAction::StepClock(step) => self.stepped_ns = self.stepped_ns.saturating_add(step.0),
            NodeAction::FailDisk { disk, is_failing } => {
                self.failing_disks.remove(&disk);
                self.failing_disks.extend(is_failing.then_some(disk));
            }
            // A new boot knows nothing of the faults that are over.
            NodeAction::Restart | NodeAction::Reboot => {
                (self.is_frozen, self.has_lost_a_write) = (false, false);
                self.aftermath_until = VirtualTime::ZERO;
                return;
            }
        }
        if was_hit {
            self.aftermath_until = at + AFTERMATH;
        }
    }

    pub fn note_failed_write(&mut self) {
        self.has_lost_a_write = true;
    }

    /// `at` must not be before the last action.
    pub fn cover(&self, at: VirtualTime) -> bool {
        self.is_hit() || at < self.aftermath_until
    }

    fn is_hit(&self) -> bool {
        let has_bad_disk = self.has_lost_a_write || !self.failing_disks.is_empty();
        let has_bad_clock = self.stepped_ns != 0 || self.has_other_drift;
        self.is_frozen || self.has_other_speed || has_bad_disk || has_bad_clock
    }
}

#[cfg(test)]
mod tests {
    use vtsim_plan::{Dilation, Drift, Offset};

    use super::*;

    fn at(seconds: u64) -> VirtualTime {
        VirtualTime::ZERO + Span::from_secs(seconds)
    }

    fn disk(is_failing: bool) -> NodeAction {
        NodeAction::FailDisk {
            disk: 0,
            is_failing,
        }
    }

    #[test]
    fn a_fault_excuses_while_it_lasts_and_five_seconds_more() {
        let node = Node::default();
        let slow = Dilation::from_millionths(1000 * 100).unwrap();
        for (fault, undoing) in [
            (NodeAction::Freeze, NodeAction::Thaw),
            (NodeAction::Dilate(slow), NodeAction::Dilate(node.dilation)),
            (
                NodeAction::SetDrift(Drift(9)),
                NodeAction::SetDrift(Drift::NONE),
            ),
            (
                NodeAction::StepClock(Offset(7)),
                NodeAction::StepClock(Offset(-7)),
            ),
            (disk(true), disk(false)),
        ] {
            let mut excuses = Excuses::default();
            assert!(!excuses.cover(at(0)));
            excuses.note_action(&node, fault, at(1));
            assert!(excuses.cover(at(19)));
            excuses.note_action(&node, undoing, at(20));
            assert_eq!([24, 25].map(|it| excuses.cover(at(it))), [true, false]);
        }
    }

    #[test]
    fn a_lost_write_excuses_until_a_restart_and_an_idle_action_never() {
        let (node, mut excuses) = (Node::default(), Excuses::default());
        excuses.note_action(&node, NodeAction::Thaw, at(0));
        assert!(!excuses.cover(at(1)));
        excuses.note_action(&node, disk(true), at(1));
        excuses.note_failed_write();
        excuses.note_action(&node, disk(false), at(2));
        assert!(excuses.cover(at(99)));
        excuses.note_action(&node, NodeAction::Restart, at(99));
        assert!(!excuses.cover(at(99)));
    }
}
