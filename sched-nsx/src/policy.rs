//! The two looser policies of the NSX paper and the NetWarp dissertation.
//!
//! Under both, no lookahead bounds a turn, and a domain that Dom0 wakes goes on from where its
//! clock stood. It takes its place in the order at SYS-LVT all the same, and the difference is its
//! lag. `Sfs` leaves it at that. `Sts` also pulls every clock up to the greatest, now and then.

use nsx_abi::control::Policy;
use nsx_abi::{Span, VirtualTime};

use crate::domain::Mode;
use crate::scheduler::Scheduler;
use crate::slots::DomainSlot;

impl Scheduler {
    /// Turns the time that a waking domain has slept through into lag.
    pub(crate) fn skip_sleep(&mut self, slot: DomainSlot) {
        let domain = &mut self.domains[slot];
        if self.timeline.policy != Policy::Exact && domain.mode == Mode::Joined {
            let slept = domain.on_timeline(domain.lvt).until(self.timeline.sys_lvt);
            domain.epoch.1 += slept;
            domain.lag += slept;
        }
    }

    /// Returns whether the clocks were pulled up, which `Sts` does every vCPUs × tick.
    pub(crate) fn synchronise(&mut self) -> bool {
        let timeline = &self.timeline;
        if timeline.policy != Policy::Sts || timeline.sys_lvt < timeline.next_pull {
            return false;
        }
        let target = timeline.furthest.min(timeline.limit).max(timeline.sys_lvt);
        let vcpus = self.pull_up(target);
        let period = self.timeline.tick.as_nanos().saturating_mul(vcpus);
        self.timeline.next_pull = target + Span::from_nanos(period);
        true
    }

    /// Moves every clock that is not running to `target` at least. Returns how many vCPUs there
    /// are on the timeline and in Dom0.
    pub(crate) fn pull_up(&mut self, target: VirtualTime) -> u64 {
        let mut vcpus = 0;
        for slot in DomainSlot::all() {
            let domain = &mut self.domains[slot];
            if domain.mode == Mode::Joined && domain.turn_on.is_none() {
                domain.epoch.1 = domain.without_lag(domain.epoch.1);
                domain.lag = Span::ZERO;
                self.bring_to(slot, target);
                self.check_domain(slot);
            }
            if matches!(self.domains[slot].mode, Mode::Joined | Mode::Control) {
                vcpus += self.vcpus_of(slot).count() as u64;
            }
        }
        vcpus
    }
}
