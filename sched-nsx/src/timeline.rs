//! The timeline that joined domains share: SYS-LVT, the limit, and when to alert Dom0.
//!
//! SYS-LVT never goes back, never passes the limit, and moves only while Dom0 is wholly idle.

use nsx_abi::control::Policy;
use nsx_abi::{GuestTime, Span, VirtualTime};

use crate::domain::Mode;
use crate::invariants::advance;
use crate::least::Least;
use crate::scheduler::Scheduler;
use crate::slots::DomainSlot;

pub(crate) struct Timeline {
    pub sys_lvt: VirtualTime,
    pub limit: VirtualTime,
    /// The greatest clock at the end of any turn.
    pub furthest: VirtualTime,
    pub tick: Span,
    pub policy: Policy,
    /// When `Sts` next pulls the clocks up.
    pub next_pull: VirtualTime,
    /// How many domains have joined or halted.
    pub changes: u64,
    /// Every joined domain, by the first time at which it could send a frame.
    pub positions: Least,
    /// The domains that could take a step now, by the time of that step.
    pub ready: Least,
    /// Dom0 has been alerted to the limit or the due frame that the clocks wait at, and need not be
    /// again. Set and checked by `advance`. Cleared when SYS-LVT, the limit or a due time changes.
    pub alerted: bool,
    /// A domain has joined or halted. Set by `note_change`. Checked and cleared by `advance`.
    has_news: bool,
}

impl Timeline {
    pub const fn new() -> Self {
        Self {
            sys_lvt: VirtualTime::ZERO,
            limit: VirtualTime::ZERO,
            furthest: VirtualTime::ZERO,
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

    /// Moves SYS-LVT as far as it can go, and returns whether Dom0 must now be alerted.
    fn advance(&mut self) -> bool {
        let (least, is_due) = match self.positions.first() {
            Some((key, _)) => (VirtualTime::from_nanos(key >> 1), key & 1 == 0),
            None => (VirtualTime::NEVER, false),
        };
        let reach = least.min(self.limit);
        if reach > self.sys_lvt {
            advance(&mut self.sys_lvt, reach);
            self.alerted = false;
        }
        let waits = self.sys_lvt >= self.limit || is_due;
        let alert = core::mem::take(&mut self.has_news) || (waits && !self.alerted);
        self.alerted |= waits;
        alert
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

    /// The first time at which a joined domain could act, if no frame wakes it.
    pub(crate) fn earliest_action(&self, slot: DomainSlot) -> VirtualTime {
        let domain = &self.domains[slot];
        domain.on_timeline(match domain.turn_on {
            // Until its turn is accounted for, it counts as being where the turn began.
            Some(cpu) => self.cpus[cpu].turn_start,
            None => self.next_step(slot).map_or(GuestTime::NEVER, |step| step.0),
        })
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
                // With no lookahead nothing could run at all, so the tick bounds the skew.
                let window = match domain.lookahead {
                    _ if timeline.policy != Policy::Exact => Span::FOREVER,
                    Span::ZERO => timeline.tick,
                    lookahead => lookahead,
                };
                let safe = timeline.sys_lvt + window;
                domain.on_own_clock(safe.min(domain.due).min(timeline.limit))
            }
            _ => GuestTime::ZERO,
        }
    }

    /// No node acts before this. While one is held that is SYS-LVT: a frame may be about to wake it.
    pub(crate) fn quiet_until(&self) -> VirtualTime {
        match (self.held.get(0), self.timeline.positions.first()) {
            (Some(_), _) => self.timeline.sys_lvt,
            (None, Some((key, _))) => VirtualTime::from_nanos(key >> 1),
            (None, None) => VirtualTime::NEVER,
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
        let alert = self.timeline.advance();
        alert | (self.synchronise() && self.timeline.advance())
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
