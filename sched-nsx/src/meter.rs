//! The clock of the vCPU that is on a CPU, for the length of one turn.
//!
//! It runs only while the guest does: Xen stops it for interrupts and for its own work. It never
//! passes its bound, so a late timer interrupt gives the guest free cycles but not a wrong time.

use nsx_abi::{Dilation, GuestTime, HostTime, Span};

#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Meter {
    start: GuestTime,
    bound: GuestTime,
    /// The latest time that any of the domain's vCPUs has read.
    seen: GuestTime,
    /// CPU time up to `running_since`.
    used: Span,
    /// Never, while stopped.
    running_since: HostTime,
    dilation: Dilation,
}

impl Default for Meter {
    fn default() -> Self {
        let zero = GuestTime::ZERO;
        Self::new(zero, zero, zero, Span::ZERO, Dilation::NONE)
    }
}

impl Meter {
    pub(crate) fn new(
        start: GuestTime,
        bound: GuestTime,
        seen: GuestTime,
        used: Span,
        dilation: Dilation,
    ) -> Self {
        Self {
            start,
            bound,
            seen,
            used,
            running_since: HostTime::NEVER,
            dilation,
        }
    }

    /// Returns when the turn will be over, or `None` if it already is.
    pub fn start(&mut self, now: HostTime) -> Option<HostTime> {
        self.stop(now);
        let left = self.cpu_to(self.bound).less(self.used);
        (left > Span::ZERO).then(|| {
            self.running_since = now;
            now + left
        })
    }

    pub fn stop(&mut self, now: HostTime) {
        self.used += self.running_since.until(now);
        self.running_since = HostTime::NEVER;
    }

    /// What the guest sees. A vCPU that lags a sibling sees time stand until it has caught up.
    pub fn read(&mut self, now: HostTime) -> GuestTime {
        self.seen = self.seen.max(self.lvt(now));
        self.seen
    }

    pub(crate) fn lvt(&self, now: HostTime) -> GuestTime {
        let used = self.used + self.running_since.until(now);
        self.bound.min(self.start + self.dilation.clock_for(used))
    }

    /// Ends the turn of a stopped meter at `deadline` at the latest.
    pub(crate) fn shorten(&mut self, deadline: GuestTime) {
        self.bound = self.bound.min(deadline.max(self.lvt(HostTime::ZERO)));
    }

    pub(crate) fn seen(&self) -> GuestTime {
        self.seen
    }

    /// Splits a stopped meter's CPU time into what moved the clock, and what was too little to
    /// move it by a nanosecond and so carries over. Time that would have moved the clock past the
    /// bound is in neither.
    pub(crate) fn spent_and_carry(&self) -> (Span, Span) {
        let spent = self.cpu_to(self.lvt(HostTime::ZERO));
        let has_overrun = self.start + self.dilation.clock_for(self.used) > self.bound;
        let carry = match has_overrun {
            true => Span::ZERO,
            false => self.used.less(spent),
        };
        (spent, carry)
    }

    fn cpu_to(&self, time: GuestTime) -> Span {
        self.dilation.cpu_for(self.start.until(time))
    }
}
