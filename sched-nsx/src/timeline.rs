//! The timeline that joined domains share: SYS-LVT, the limit, and when to alert Dom0.
//!
//! SYS-LVT never goes back, never passes the limit or an undecided frame, and moves only while Dom0 is wholly idle.

use nsx_abi::control::{MOST_LEAD, Policy};
use nsx_abi::{GuestTime, Span, VirtualTime};

use crate::domain::{Domain, Mode};
use crate::invariants::advance;
use crate::least::Least;
use crate::scheduler::Scheduler;
use crate::slots::DomainSlot;

pub(crate) struct Timeline {
    pub sys_lvt: VirtualTime,
    pub limit: VirtualTime,
    /// The greatest clock at the end of any turn.
    pub furthest: VirtualTime,
    /// When the first frame was sent that the network model has not yet been given.
    pub undecided: VirtualTime,
    /// Dom0 has decided fates as late as this, so the network cannot change any sooner.
    pub decided: VirtualTime,
    pub tick: Span,
    pub policy: Policy,
    /// When `Sts` next pulls the clocks up.
    pub next_pull: VirtualTime,
    /// How many domains have joined, frozen or halted.
    pub changes: u64,
    /// Every joined domain, by the first time at which it could send a frame.
    pub positions: Least,
    /// The domains that could take a step now, by the time of that step.
    pub ready: Least,
    /// Dom0 has been alerted to the limit or the frame that the clocks wait for, and need not be
    /// again. Set and checked by `advance`. Cleared when SYS-LVT, the limit, a due time or the
    /// undecided frames change.
    pub alerted: bool,
    /// Dom0 must be alerted in any case. Set by `note_change` and `send`. Checked and cleared by
    /// `advance`.
    pub has_news: bool,
}

impl Timeline {
    pub const fn new() -> Self {
        Self {
            sys_lvt: VirtualTime::ZERO,
            limit: VirtualTime::ZERO,
            furthest: VirtualTime::ZERO,
            undecided: VirtualTime::NEVER,
            decided: VirtualTime::ZERO,
            tick: Span::from_millis(1),
            policy: Policy::Exact,
            next_pull: VirtualTime::ZERO,
            changes: 0,
            positions: Least::new(),
            ready: Least::new(),
            alerted: true,
            has_news: false,
        }
    }

    pub fn note_change(&mut self) {
        self.changes += 1;
        self.has_news = true;
    }

    pub fn first_ready(&self) -> Option<DomainSlot> {
        self.ready.first().map(|(_, slot)| slot)
    }

    /// The first time at which any node could act, if no undecided frame wakes it.
    pub fn least_position(&self) -> VirtualTime {
        position_time(self.positions.first().map_or(u64::MAX, |(key, _)| key))
    }

    /// How far a domain may run past the time at which a frame for it is sent.
    pub fn lead(&self, domain: &Domain) -> Span {
        match self.policy {
            Policy::Exact => domain.lookahead.min(self.most_lead()),
            _ => Span::ZERO,
        }
    }

    /// A short tick also keeps the clocks close together.
    fn most_lead(&self) -> Span {
        self.tick.min(MOST_LEAD)
    }
}

fn position_time(key: u64) -> VirtualTime {
    match key {
        u64::MAX => VirtualTime::NEVER,
        _ => VirtualTime::from_nanos(key >> 1),
    }
}

/// Orders by time, with a due frame ahead of anything else at that time.
fn position_key(time: VirtualTime, is_due: bool) -> Option<u64> {
    let doubled = time.as_nanos().checked_mul(2)?;
    Some(doubled | u64::from(!is_due))
}

impl Scheduler {
    /// Call this after any change to a domain's clocks, timers or bounds.
    pub(crate) fn reposition(&mut self, slot: DomainSlot) {
        let (position, ready) = self.timeline_keys(slot);
        self.timeline.positions.set(slot, position);
        self.timeline.ready.set(slot, ready);
    }

    /// What the domain's keys in `positions` and in `ready` should be.
    pub(crate) fn timeline_keys(&self, slot: DomainSlot) -> (Option<u64>, Option<u64>) {
        let domain = &self.domains[slot];
        if domain.mode != Mode::Joined {
            return (None, None);
        }
        let step = self.earliest_action(slot);
        let position = position_key(step.min(domain.due), domain.due <= step);
        let is_ready = step < domain.due && !domain.held && domain.turn_on.is_none();
        (position, is_ready.then_some(step.as_nanos()))
    }

    /// The first time at which a joined domain could act, if no frame from Dom0 wakes it.
    pub(crate) fn earliest_action(&self, slot: DomainSlot) -> VirtualTime {
        let domain = &self.domains[slot];
        // Until its turn is accounted for, it counts as being where the turn began.
        let now = domain.on_timeline(domain.lvt);
        if domain.turn_on.is_some() {
            return now;
        }
        let step = self.next_step(slot).map_or(GuestTime::NEVER, |step| step.0);
        now.max(domain.on_timeline(step).min(domain.arrival))
    }

    /// Under the exact policy, a sleeping domain's clock is carried along by SYS-LVT.
    pub(crate) fn domain_lvt(&self, slot: DomainSlot) -> GuestTime {
        let domain = &self.domains[slot];
        match (domain.mode, self.timeline.policy) {
            (Mode::Joined, Policy::Exact) => {
                domain.lvt.max(domain.on_own_clock(self.timeline.sys_lvt))
            }
            _ => domain.lvt,
        }
    }

    /// Makes the clocks of a domain that is not running jump forward to `time`.
    pub(crate) fn bring_to(&mut self, slot: DomainSlot, time: VirtualTime) {
        let domain = &mut self.domains[slot];
        let time = domain.on_own_clock(time);
        domain.lvt = domain.lvt.max(time);
        self.for_each_vcpu(slot, |vcpu| vcpu.lvt = vcpu.lvt.max(time));
        self.reposition(slot);
    }

    /// The time that the domain's clock may not pass, as things stand.
    pub(crate) fn horizon(&self, slot: DomainSlot) -> GuestTime {
        let (domain, timeline) = (&self.domains[slot], &self.timeline);
        match domain.mode {
            Mode::Booting { joins_at } => joins_at,
            Mode::Joined => {
                let lead = timeline.lead(domain);
                let safe = match lead {
                    _ if timeline.policy != Policy::Exact => VirtualTime::NEVER,
                    // With no lookahead nothing could run at all, so the tick bounds the skew.
                    Span::ZERO => timeline.sys_lvt + timeline.most_lead(),
                    _ => self.others_act_from(slot) + lead,
                };
                let safe = safe.min(timeline.undecided + lead);
                domain.on_own_clock(safe.min(domain.due).min(timeline.limit))
            }
            _ => GuestTime::ZERO,
        }
    }

    /// No other node acts before this, unless a frame that is undecided or unsent wakes it.
    fn others_act_from(&self, slot: DomainSlot) -> VirtualTime {
        // A Dom0 that is at work, or has other work, may wake any of them.
        match self.notices.dom0_must_settle || !self.dom0_is_idle() {
            true => self.timeline.sys_lvt,
            false => position_time(self.timeline.positions.least_besides(slot)),
        }
    }

    /// No node acts before this. While one is held that is SYS-LVT: a frame may be about to wake it.
    pub(crate) fn quiet_until(&self) -> VirtualTime {
        match self.held.get(0) {
            Some(_) => self.timeline.sys_lvt,
            None => self.timeline.least_position().min(self.timeline.undecided),
        }
    }

    /// Whether Dom0 has handled all that it was sent, and nothing more is on its way to it.
    pub(crate) fn dom0_is_idle(&self) -> bool {
        let is_busy = match self.notices.dom0_must_settle {
            true => self.notices.is_unsettled,
            false => self.real.iter().any(|vcpu| self.is_control(vcpu)),
        };
        self.deferring.0 == 0 && !is_busy
    }

    /// Does what had to wait until Dom0 was idle. Returns whether Dom0 must now be alerted.
    pub(crate) fn catch_up(&mut self) -> bool {
        debug_assert!(self.dom0_is_idle(), "SYS-LVT moves while Dom0 is busy");
        // A domain that is still on its CPU may not have woken Dom0 yet.
        while let Some(slot) = {
            self.held
                .iter()
                .find(|&s| self.domains[s].turn_on.is_none())
        } {
            self.held.remove(slot);
            self.domains[slot].held = false;
            self.reposition(slot);
            self.check_domain(slot);
        }
        while let Some(slot) = { self.booting.iter().find(|&slot| self.has_booted(slot)) } {
            self.join(slot);
            self.check_domain(slot);
        }
        let alert = self.advance();
        alert | (self.synchronise() && self.advance())
    }

    /// Moves SYS-LVT as far as it can go, and returns whether Dom0 must now be alerted.
    fn advance(&mut self) -> bool {
        let timeline = &mut self.timeline;
        // What Dom0 makes of a halt must not depend on how far time could have leapt meanwhile.
        if core::mem::take(&mut timeline.has_news) {
            return true;
        }
        let least = timeline.least_position();
        let reach = least.min(timeline.limit).min(timeline.undecided);
        if reach > timeline.sys_lvt {
            advance(&mut timeline.sys_lvt, reach);
            timeline.alerted = false;
        }
        let waits_for_frame = timeline.positions.first().is_some_and(|(key, slot)| {
            let is_due = key & 1 == 0;
            is_due || least >= timeline.undecided + timeline.lead(&self.domains[slot])
        });
        let waits = least >= timeline.limit || waits_for_frame;
        let alert = waits && !timeline.alerted;
        timeline.alerted |= waits;
        alert
    }

    fn has_booted(&self, slot: DomainSlot) -> bool {
        let joins_at = self.horizon(slot);
        joins_at != GuestTime::NEVER
            && self.domains[slot].turn_on.is_none()
            && self
                .next_step(slot)
                .is_none_or(|(time, ..)| time >= joins_at)
    }

    fn join(&mut self, slot: DomainSlot) {
        let epoch = (self.horizon(slot), self.timeline.sys_lvt);
        let domain = &mut self.domains[slot];
        domain.mode = Mode::Joined;
        domain.epoch = epoch;
        domain.cpu = Span::ZERO;
        self.booting.remove(slot);
        self.timeline.note_change();
        self.bring_to(slot, epoch.1);
    }
}
