//! The clock of the vCPU that is on a CPU, for the length of one turn.
//!
//! Work is measured in one of two ways. *Timed*, it is the host's time while the guest runs: Xen
//! stops the meter for interrupts and for its own work. *Counted*, the processor says how many
//! instructions the guest has run, and what it owes for a trap into Xen.
//!
//! The clock never passes its bound. Timed work past the bound is free, because it comes from a
//! late interrupt. Counted work carries over whole, so the time at which an instruction runs does
//! not depend on where turns end.

use nsx_abi::{Dilation, GuestTime, HostTime, Span};

const MILLION: u64 = 1_000_000;

/// Work that has not yet moved a clock.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Carry {
    /// Of a nanosecond of CPU. In this unit, no dilation leaves anything to round.
    millionths: u64,
    dilation: Dilation,
}

impl Carry {
    pub(crate) const NONE: Self = Self {
        millionths: 0,
        dilation: Dilation::NONE,
    };

    /// What one factor has left over is dropped, or the next could magnify it.
    pub(crate) fn at(self, dilation: Dilation) -> Self {
        let millionths = match dilation == self.dilation {
            true => self.millionths,
            false => 0,
        };
        Self {
            millionths,
            dilation,
        }
    }
}

/// What the processor needs to count a guest's work. After `n` instructions the guest's clock is
/// `start + (carry + n * 1000000) / dilation`, and `floor` at least.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Count {
    /// The turn is over after this many. 0 if it already is.
    pub instructions: u64,
    pub start: GuestTime,
    pub carry: u64,
    pub dilation: Dilation,
    pub floor: GuestTime,
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Meter {
    start: GuestTime,
    bound: GuestTime,
    /// The node's clock when the turn began. It is past `start` if the vCPU lags a sibling.
    floor: GuestTime,
    carry: Carry,
    /// CPU time up to `running_since`, or up to the trap that the guest is in.
    used: Span,
    /// The price of that trap. It moves the clock only once Xen has done what the guest asked.
    owed: Span,
    /// Never, while stopped or counted.
    running_since: HostTime,
    is_counted: bool,
}

impl Default for Meter {
    fn default() -> Self {
        let zero = GuestTime::ZERO;
        Self::new(zero, zero, zero, Carry::NONE)
    }
}

impl Meter {
    pub(crate) fn new(start: GuestTime, bound: GuestTime, floor: GuestTime, carry: Carry) -> Self {
        Self {
            start,
            bound,
            floor,
            carry,
            used: Span::ZERO,
            owed: Span::ZERO,
            running_since: HostTime::NEVER,
            is_counted: false,
        }
    }

    /// Starts timing. Returns when the turn will be over, or `None` if it already is.
    pub fn start(&mut self, now: HostTime) -> Option<HostTime> {
        self.stop(now);
        let left = self.allowance().less(self.used);
        (left > Span::ZERO).then(|| {
            self.running_since = now;
            now + left
        })
    }

    pub fn stop(&mut self, now: HostTime) {
        self.used += self.running_since.until(now);
        self.running_since = HostTime::NEVER;
    }

    /// Starts counting, from 0.
    pub fn start_count(&mut self) -> Count {
        self.is_counted = true;
        self.used += core::mem::take(&mut self.owed);
        Count {
            instructions: self.allowance().less(self.used).as_nanos(),
            start: self.start,
            carry: self.work(self.used),
            dilation: self.carry.dilation,
            floor: self.floor,
        }
    }

    pub fn stop_count(&mut self, instructions: Span, owed: Span) {
        self.used += instructions;
        self.owed += owed;
    }

    /// What the guest sees. A vCPU that lags a sibling sees time stand until it has caught up.
    pub fn read(&self, now: HostTime) -> GuestTime {
        self.floor.max(self.lvt(now))
    }

    pub(crate) fn lvt(&self, now: HostTime) -> GuestTime {
        let used = self.used + self.running_since.until(now);
        self.bound.min(self.time_after(used))
    }

    /// Ends the turn of a stopped meter at `deadline` at the latest.
    pub(crate) fn shorten(&mut self, deadline: GuestTime) {
        self.bound = self.bound.min(deadline.max(self.lvt(HostTime::ZERO)));
    }

    /// The CPU time that a stopped meter's turn has cost, and what is left for the next.
    pub(crate) fn spent_and_carry(&self) -> (Span, Carry) {
        let (spent, millionths) = if !self.is_counted && self.time_after(self.used) > self.bound {
            (self.allowance(), 0)
        } else {
            let spent = self.used + self.owed;
            let on_clock = self.work_to(self.lvt(HostTime::ZERO));
            (spent, self.work(spent).saturating_sub(on_clock))
        };
        let carry = Carry {
            millionths,
            ..self.carry
        };
        (spent, carry)
    }

    /// The least CPU time that brings the clock to the bound.
    fn allowance(&self) -> Span {
        let left = self.work_to(self.bound);
        Span::from_nanos(left.saturating_sub(self.carry.millionths).div_ceil(MILLION))
    }

    fn time_after(&self, cpu: Span) -> GuestTime {
        self.start + Span::from_nanos(self.work(cpu) / self.carry.dilation.as_millionths().max(1))
    }

    /// In millionths, with the carry.
    fn work(&self, cpu: Span) -> u64 {
        let work = cpu.as_nanos().saturating_mul(MILLION);
        work.saturating_add(self.carry.millionths)
    }

    fn work_to(&self, time: GuestTime) -> u64 {
        let clock = self.start.until(time).as_nanos();
        clock.saturating_mul(self.carry.dilation.as_millionths())
    }
}
