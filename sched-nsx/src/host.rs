//! What a real machine needs: a Dom0 that has other work, and domains that come and go.
//!
//! Such a Dom0 may never be idle, so it says when it has settled what the nodes asked of it.

use nsx_abi::{Dilation, GuestTime, HostTime, Span, VirtualTime};

use crate::domain::Mode;
use crate::scheduler::Scheduler;
use crate::slots::DomainSlot;

pub(crate) struct Notices {
    /// Whether Dom0's word counts, rather than its idleness.
    pub are_settled_by_word: bool,
    pub count: u64,
    pub is_outstanding: bool,
    /// A node has notified Dom0, and the daemon must be woken to settle that.
    pub owes_alert: bool,
}

impl Notices {
    pub const NONE: Self = Self {
        are_settled_by_word: false,
        count: 0,
        is_outstanding: false,
        owes_alert: false,
    };

    pub fn add(&mut self) {
        self.count += 1;
        self.is_outstanding = true;
    }
}

/// The link between a released domain's clock and Xen's.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Anchor {
    None,
    /// To be set by the next schedule, which knows the time.
    Pending,
    At(HostTime, GuestTime),
}

impl Scheduler {
    /// The domain is not running, and its clock reads `now`.
    pub(crate) fn adopt(&mut self, slot: DomainSlot, now: GuestTime) {
        let (domain, sys_lvt) = (&mut self.domains[slot], self.timeline.sys_lvt);
        domain.epoch = (now.max(domain.lvt), sys_lvt);
        (domain.mode, domain.anchor, domain.cpu) = (Mode::Joined, Anchor::None, Span::ZERO);
        self.booting.remove(slot);
        self.bring_to(slot, sys_lvt);
    }

    /// It goes on as a booting domain does, on a clock of its own.
    pub(crate) fn release(&mut self, slot: DomainSlot) {
        let lvt = self.domain_lvt(slot);
        let domain = &mut self.domains[slot];
        domain.mode = Mode::Booting {
            joins_at: GuestTime::NEVER,
        };
        (domain.lvt, domain.anchor, domain.held) = (lvt, Anchor::Pending, false);
        (domain.due, domain.lag, domain.dilation) =
            (VirtualTime::NEVER, Span::ZERO, Dilation::NONE);
        self.booting.push(slot);
    }

    /// Brings the clocks of released domains up to real time.
    pub(crate) fn follow_real_time(&mut self, now: HostTime) {
        for index in 0.. {
            let Some(slot) = self.booting.get(index) else {
                break;
            };
            let domain = &mut self.domains[slot];
            if domain.anchor == Anchor::Pending {
                domain.anchor = Anchor::At(now, domain.lvt);
            }
            if let (Anchor::At(then, clock), None) = (domain.anchor, domain.turn_on) {
                let time = domain.lvt.max(clock + then.until(now));
                (domain.lvt, domain.moved_at) = (time, now);
                self.for_each_vcpu(slot, |vcpu| vcpu.lvt = vcpu.lvt.max(time));
            }
        }
    }
}
