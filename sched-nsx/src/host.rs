//! What a real machine needs: a Dom0 that has other work, and domains that come and go.
//!
//! Such a Dom0 may never be idle. Instead it settles: it tells Xen, with `Op::Settle`, that it has
//! handled all that the nodes asked of it.

use nsx_abi::{Dilation, GuestTime, HostTime, Span, VirtualTime};

use crate::domain::Mode;
use crate::invariants::advance;
use crate::scheduler::Scheduler;
use crate::slots::DomainSlot;

/// The notifications and alerts that Dom0 has been sent.
pub(crate) struct Notices {
    /// True on a real host, where Dom0 is never idle and the daemon reports when it has handled
    /// every frame. Set by the first `Op::Busy`, and never cleared. Checked by `dom0_is_idle`, and
    /// by `choose`, which then no longer puts Dom0 first.
    pub dom0_must_settle: bool,
    pub count: u64,
    /// Dom0 has work left. Set by each notice and by `Op::Busy`. Cleared by an `Op::Settle` that
    /// quotes the latest `count`. Checked by `dom0_is_idle`, if Dom0 must settle.
    pub is_unsettled: bool,
    /// A node has notified Dom0, and the daemon must be woken so that it settles. Set by
    /// `end_turn`. Checked and cleared by `schedule`, which raises the alert.
    pub owes_alert: bool,
}

impl Notices {
    pub const NONE: Self = Self {
        dom0_must_settle: false,
        count: 0,
        is_unsettled: false,
        owes_alert: false,
    };

    pub fn add(&mut self) {
        self.count += 1;
        self.is_unsettled = true;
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
    /// Puts a domain on the timeline. It is not running, and its clock reads `now`.
    pub(crate) fn adopt(&mut self, slot: DomainSlot, now: GuestTime) {
        let (domain, sys_lvt) = (&mut self.domains[slot], self.timeline.sys_lvt);
        domain.epoch = (now.max(domain.lvt), sys_lvt);
        domain.mode = Mode::Joined;
        domain.anchor = Anchor::None;
        domain.cpu = Span::ZERO;
        self.booting.remove(slot);
        // Until Dom0 has given it a lookahead, it could run past frames that are yet to be sent.
        self.hold(slot);
        self.bring_to(slot, sys_lvt);
    }

    /// Gives a domain back to real time.
    pub(crate) fn release(&mut self, slot: DomainSlot) {
        self.withdraw(slot);
        self.domains[slot].anchor = Anchor::Pending;
    }

    /// Takes a domain off the timeline. It goes on as a booting domain does, on its own clock.
    pub(crate) fn withdraw(&mut self, slot: DomainSlot) {
        let lvt = self.domain_lvt(slot);
        let domain = &mut self.domains[slot];
        domain.mode = Mode::Booting {
            joins_at: GuestTime::NEVER,
        };
        advance(&mut domain.lvt, lvt);
        domain.held = false;
        domain.due = VirtualTime::NEVER;
        domain.lag = Span::ZERO;
        domain.dilation = Dilation::NONE;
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
                domain.lvt = time;
                domain.moved_at = now;
                self.for_each_vcpu(slot, |vcpu| vcpu.lvt = vcpu.lvt.max(time));
            }
        }
    }
}
