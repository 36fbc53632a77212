//! The domains that run on a clock of their own, and how they get on the timeline and off it.
//!
//! Such a domain is booting, or on a real host has been released, and then follows real time.

use nsx_abi::{Dilation, GuestTime, HostTime, Span, VirtualTime};

use crate::domain::{Anchor, Mode};
use crate::domains::Domains;
use crate::siblings::next_step;
use crate::slots::{DomainSlot, MAX_DOMAINS, Queue};
use crate::timeline::Timeline;

pub(crate) struct Booting {
    /// The domains in [`Mode::Booting`], in the order of their last turns.
    pub queue: Queue<DomainSlot, MAX_DOMAINS>,
}

impl Booting {
    pub const NONE: Self = Self {
        queue: Queue::new(DomainSlot(0)),
    };

    /// Puts one domain that has booted on the timeline, and returns it.
    pub fn join_one(
        &mut self,
        domains: &mut Domains,
        timeline: &mut Timeline,
    ) -> Option<DomainSlot> {
        let slot = self.queue.iter().find(|&slot| has_booted(domains, slot))?;
        self.join(domains, timeline, slot, domains[slot].joins_at());
        timeline.note_change(slot);
        Some(slot)
    }

    /// Puts a domain that keeps real time on the timeline. It is not running, and its clock reads `now`.
    pub fn adopt(
        &mut self,
        domains: &mut Domains,
        timeline: &mut Timeline,
        slot: DomainSlot,
        now: GuestTime,
    ) {
        domains[slot].anchor = Anchor::None;
        // Until Dom0 has given it a lookahead, it could run past frames that are yet to be sent.
        timeline.hold(domains, slot);
        self.join(domains, timeline, slot, now.max(domains[slot].lvt));
    }

    /// `clock` on the domain's own clock becomes SYS-LVT on the timeline.
    fn join(
        &mut self,
        domains: &mut Domains,
        timeline: &mut Timeline,
        slot: DomainSlot,
        clock: GuestTime,
    ) {
        let domain = &mut domains[slot];
        domain.mode = Mode::Joined;
        domain.epoch = (clock, timeline.sys_lvt);
        domain.cpu = Span::ZERO;
        self.queue.remove(slot);
        timeline.bring_to(domains, slot, timeline.sys_lvt);
    }

    /// Takes a domain off the timeline. It goes on as a booting domain does, on its own clock.
    pub fn withdraw(&mut self, domains: &mut Domains, timeline: &Timeline, slot: DomainSlot) {
        let (domain, joins_at) = (&mut domains[slot], GuestTime::NEVER);
        timeline.take_off(domain, Mode::Booting { joins_at });
        domain.held = false;
        domain.due = VirtualTime::NEVER;
        domain.lag = Span::ZERO;
        domain.dilation = Dilation::NONE;
        self.queue.push(slot);
    }

    /// Brings the clocks of released domains up to real time.
    pub fn follow_real_time(&self, domains: &mut Domains, now: HostTime) {
        for slot in self.queue.iter() {
            let domain = &mut domains[slot];
            if domain.anchor == Anchor::Pending {
                domain.anchor = Anchor::At(now, domain.lvt);
            }
            if let (Anchor::At(then, clock), None) = (domain.anchor, domain.turn_on) {
                let time = domain.lvt.max(clock + then.until(now));
                domain.moved_at = now;
                domains.jump_to(slot, time);
            }
        }
    }

    /// The domains whose next step need not wait for real time to pass.
    pub fn awake(&self, domains: &Domains, now: HostTime) -> impl Iterator<Item = DomainSlot> {
        self.queue
            .iter()
            .filter(move |&slot| alarm(domains, slot) <= now)
    }

    pub fn next_alarm(&self, domains: &Domains, now: HostTime) -> HostTime {
        let alarms = self.queue.iter().map(|slot| alarm(domains, slot));
        let next = alarms.filter(|&alarm| alarm > now).min();
        next.unwrap_or(HostTime::NEVER)
    }
}

/// When a booting domain may take its next step. Until it has said that it is ready, it sleeps
/// no faster than real time, or it would time out on devices that Dom0 is still setting up.
fn alarm(domains: &Domains, slot: DomainSlot) -> HostTime {
    let domain = &domains[slot];
    match next_step(domains, slot) {
        None => HostTime::NEVER,
        Some(_) if domain.joins_at() != GuestTime::NEVER => HostTime::ZERO,
        Some((time, ..)) => domain.moved_at + domain.lvt.until(time),
    }
}

fn has_booted(domains: &Domains, slot: DomainSlot) -> bool {
    let joins_at = domains[slot].joins_at();
    joins_at != GuestTime::NEVER
        && domains[slot].turn_on.is_none()
        && next_step(domains, slot).is_none_or(|(time, ..)| time >= joins_at)
}
