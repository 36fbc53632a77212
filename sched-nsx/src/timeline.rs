//! The timeline that joined domains share: SYS-LVT, the limit, and when to alert Dom0.
//!
//! SYS-LVT never goes back, never passes the limit or an undecided frame, and moves only while Dom0 is wholly idle.

use nsx_abi::control::{MAX_LEAD, Policy};
use nsx_abi::{GuestTime, Span, VirtualTime};

use crate::domain::{Domain, Mode};
use crate::domains::Domains;
use crate::least::Least;
use crate::monotonic::advance;
use crate::siblings::next_step;
use crate::slots::{DomainSlot, MAX_DOMAINS, Queue};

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
    /// Those of them that `Op::TakeChanged` has yet to give out.
    pub changed: Queue<DomainSlot, MAX_DOMAINS>,
    /// Every joined domain, by the first time at which it could send a frame.
    pub positions: Least,
    /// The domains that could take a step now, by the time of that step.
    pub ready: Least,
    /// The domains that have been held since Dom0 was last idle.
    pub held: Queue<DomainSlot, MAX_DOMAINS>,
    /// The node that took the last step.
    pub last_node: DomainSlot,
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
            changed: Queue::new(DomainSlot(0)),
            positions: Least::new(),
            ready: Least::new(),
            held: Queue::new(DomainSlot(0)),
            last_node: DomainSlot::NONE,
            alerted: true,
            has_news: false,
        }
    }

    pub fn note_change(&mut self, slot: DomainSlot) {
        self.changed.push(slot);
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
            Policy::Exact => domain.lookahead.min(self.max_lead()),
            _ => Span::ZERO,
        }
    }

    /// A short tick also keeps the clocks close together.
    fn max_lead(&self) -> Span {
        self.tick.min(MAX_LEAD)
    }

    /// Call this after any change to a domain's clocks, timers or bounds.
    pub fn reposition(&mut self, domains: &Domains, slot: DomainSlot) {
        let (position, ready) = Self::keys(domains, slot);
        self.positions.set(slot, position);
        self.ready.set(slot, ready);
    }

    /// What the domain's keys in `positions` and in `ready` should be.
    pub fn keys(domains: &Domains, slot: DomainSlot) -> (Option<u64>, Option<u64>) {
        let domain = &domains[slot];
        if domain.mode != Mode::Joined {
            return (None, None);
        }
        let step = earliest_action(domains, slot);
        let position = position_key(step.min(domain.due), domain.due <= step);
        let is_ready = step < domain.due && !domain.held && domain.turn_on.is_none();
        (position, is_ready.then_some(step.as_nanos()))
    }

    /// Under the exact policy, a sleeping domain's clock is carried along by SYS-LVT.
    pub fn lvt_of(&self, domain: &Domain) -> GuestTime {
        match (domain.mode, self.policy) {
            (Mode::Joined, Policy::Exact) => domain.lvt.max(domain.on_own_clock(self.sys_lvt)),
            _ => domain.lvt,
        }
    }

    /// The domain's clock as Dom0 reads it.
    pub fn reading_of(&self, domain: &Domain) -> VirtualTime {
        domain.without_lag(domain.on_timeline(self.lvt_of(domain)))
    }

    /// Puts a domain in a `mode` in which SYS-LVT no longer carries its clock along.
    pub fn take_off(&self, domain: &mut Domain, mode: Mode) {
        let lvt = self.lvt_of(domain);
        advance(&mut domain.lvt, lvt);
        domain.mode = mode;
    }

    /// Makes the clocks of a domain that is not running jump forward to `time`.
    pub fn bring_to(&mut self, domains: &mut Domains, slot: DomainSlot, time: VirtualTime) {
        domains.jump_to(slot, domains[slot].on_own_clock(time));
        self.reposition(domains, slot);
    }

    /// The time that the domain's clock may not pass, as things stand. Unless `dom0_may_wake` the
    /// other nodes, none acts before its position.
    pub fn horizon(
        &self,
        slot: DomainSlot,
        domain: &Domain,
        dom0_may_wake: impl FnOnce() -> bool,
    ) -> GuestTime {
        match domain.mode {
            Mode::Booting { joins_at } => joins_at,
            Mode::Joined => {
                let lead = self.lead(domain);
                let safe = match lead {
                    _ if self.policy != Policy::Exact => VirtualTime::NEVER,
                    // With no lookahead nothing could run at all, so the tick bounds the skew.
                    Span::ZERO => self.sys_lvt + self.max_lead(),
                    _ if dom0_may_wake() => self.sys_lvt + lead,
                    _ => position_time(self.positions.least_besides(slot)) + lead,
                };
                let safe = safe.min(self.undecided + lead);
                domain.on_own_clock(safe.min(domain.due).min(self.limit))
            }
            _ => GuestTime::ZERO,
        }
    }

    /// No node acts before this. While one is held that is SYS-LVT: a frame may be about to wake it.
    pub fn quiet_until(&self) -> VirtualTime {
        match self.held.get(0) {
            Some(_) => self.sys_lvt,
            None => self.least_position().min(self.undecided),
        }
    }

    pub fn hold(&mut self, domains: &mut Domains, slot: DomainSlot) {
        domains[slot].held = true;
        self.held.push(slot);
    }

    /// Lets one held domain go, now that Dom0 is idle, and returns it.
    pub fn end_a_hold(&mut self, domains: &mut Domains) -> Option<DomainSlot> {
        // A domain that is still on its CPU may not have woken Dom0 yet.
        let slot = self
            .held
            .iter()
            .find(|&slot| domains[slot].turn_on.is_none())?;
        self.held.remove(slot);
        domains[slot].held = false;
        self.reposition(domains, slot);
        Some(slot)
    }

    /// Moves SYS-LVT as far as it can go, and returns whether Dom0 must now be alerted.
    pub fn advance(&mut self, domains: &Domains) -> bool {
        // What Dom0 makes of a halt must not depend on how far time could have leapt meanwhile.
        if core::mem::take(&mut self.has_news) {
            return true;
        }
        let least = self.least_position();
        let reach = least.min(self.limit).min(self.undecided);
        if reach > self.sys_lvt {
            advance(&mut self.sys_lvt, reach);
            self.alerted = false;
        }
        let waits_for_frame = self.positions.first().is_some_and(|(key, slot)| {
            let is_due = key & 1 == 0;
            is_due || least >= self.undecided + self.lead(&domains[slot])
        });
        let waits = least >= self.limit || waits_for_frame;
        let alert = waits && !self.alerted;
        self.alerted |= waits;
        alert
    }
}

/// The first time at which a joined domain could act, if no frame from Dom0 wakes it.
pub(crate) fn earliest_action(domains: &Domains, slot: DomainSlot) -> VirtualTime {
    let domain = &domains[slot];
    // Until its turn is accounted for, it counts as being where the turn began.
    let now = domain.on_timeline(domain.lvt);
    if domain.turn_on.is_some() {
        return now;
    }
    let step = next_step(domains, slot).map_or(GuestTime::NEVER, |step| step.0);
    now.max(domain.on_timeline(step).min(domain.arrival))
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
