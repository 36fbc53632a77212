//! What the direct path needs: frames that Xen takes and delivers itself.
//!
//! A sender is not held. Its frame is *undecided* until Dom0 has given it to the network model, and
//! meanwhile bounds the other clocks as a node would that stood at its send time. Dom0 is alerted
//! only when no clock can go on without it.

use nsx_abi::control::{Policy, Progress};
use nsx_abi::{HostTime, VirtualTime};

use crate::domain::Mode;
use crate::meter::Meter;
use crate::scheduler::Scheduler;
use crate::siblings::next_step;
use crate::slots::{DomainSlot, VcpuSlot};

impl Scheduler {
    /// The running vCPU, its meter stopped, sends frames. Returns their time, if it is on the
    /// timeline. If Dom0 `must_fetch` them, it is alerted before any node goes on.
    pub fn send(
        &mut self,
        slot: VcpuSlot,
        must_fetch: bool,
        meter: &mut Meter,
    ) -> Option<VirtualTime> {
        let domain = &self.domains[self.domains.checked_owner(slot)?];
        if domain.mode != Mode::Joined {
            return None;
        }
        let sent = domain.on_timeline(meter.read(HostTime::ZERO));
        let answer = match must_fetch {
            true => VirtualTime::ZERO,
            false => sent + self.timeline.lead(domain),
        };
        meter.shorten(domain.on_own_clock(answer));
        self.timeline.undecided = self.timeline.undecided.min(sent);
        self.timeline.alerted = false;
        self.timeline.has_news |= must_fetch;
        Some(sent)
    }

    pub fn progress(&self) -> Progress {
        let timeline = &self.timeline;
        Progress {
            sys_lvt: timeline.sys_lvt,
            limit: timeline.limit,
            sent_until: timeline.least_position().min(timeline.limit),
            changes: timeline.changes,
        }
    }

    /// Dom0 has settled some fates as late as `decided`, and the first frame that it has not yet
    /// taken was sent at `undecided`.
    pub fn decide(&mut self, decided: VirtualTime, undecided: VirtualTime) {
        let timeline = &mut self.timeline;
        timeline.alerted &= timeline.undecided == undecided;
        timeline.undecided = undecided.max(timeline.sys_lvt);
        timeline.decided = decided;
    }

    /// As `Op::SetDue`, but nothing is on its way through Dom0, so the domain is not held.
    pub fn set_due(&mut self, slot: DomainSlot, due: VirtualTime) {
        if self.domains.accepts(slot) {
            self.timeline.alerted &= self.domains[slot].due == due;
            self.domains[slot].due = due.max(self.timeline.sys_lvt);
            self.timeline.reposition(&self.domains, slot);
            self.check_domain(slot);
        }
    }

    /// When the first of the frames that Xen has for the domain arrives.
    pub fn set_arrival(&mut self, slot: DomainSlot, arrival: VirtualTime) {
        if self.domains.accepts(slot) {
            self.domains[slot].arrival = arrival.max(self.timeline.sys_lvt);
            self.timeline.reposition(&self.domains, slot);
            self.check_domain(slot);
        }
    }

    /// Xen is giving the domain frames, and its next is at `arrival`. If nothing can come before
    /// that, its clock leaps there and is returned, which saves a decision for each frame of a burst.
    /// Xen must still set the next arrival when it has done.
    pub fn leap_to_arrival(
        &mut self,
        slot: DomainSlot,
        arrival: VirtualTime,
    ) -> Option<VirtualTime> {
        let domain = self.domains.get(slot)?;
        // Another CPU may be about to wake a node, or Dom0.
        let is_alone = self.cpus.deferring.0.is_power_of_two() && !self.dom0_is_busy();
        let is_free = domain.mode == Mode::Joined && !domain.held && domain.turn_on.is_none();
        (is_alone && is_free && self.timeline.policy == Policy::Exact).then_some(())?;
        let time = domain.on_own_clock(arrival).max(domain.lvt);
        let is_next =
            next_step(&self.domains, slot).is_none_or(|(step, ..)| time <= step.max(domain.lvt));
        (is_next && time < self.timeline.horizon(slot, domain, || false)).then_some(())?;
        self.timeline.furthest = self.timeline.furthest.max(domain.on_timeline(time));
        self.domains[slot].lvt = time;
        Some(self.timeline.reading_of(&self.domains[slot]))
    }

    /// The clock of a domain that is on the timeline, as Dom0 would read it.
    pub fn clock(&self, slot: DomainSlot) -> Option<VirtualTime> {
        let domain = self.domains.get(slot)?;
        (domain.mode == Mode::Joined).then(|| self.timeline.reading_of(domain))
    }
}
