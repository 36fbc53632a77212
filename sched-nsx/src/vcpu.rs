//! One vCPU: its clock and its timers.

use nsx_abi::{GuestTime, Span};

use crate::meter::Carry;
use crate::monotonic::advance;
use crate::slots::{CpuId, CpuSet, DomainSlot, VcpuSlot};

/// The timers that Xen offers a guest.
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    OneShot,
    /// Ends a `SCHEDOP_poll`.
    Poll,
    /// Does not wake a blocked vCPU.
    Periodic,
}

/// What a vCPU does next. At equal times, a timer comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Step {
    Fire(Timer),
    Run,
}

#[derive(Clone, Copy)]
pub(crate) struct Vcpu {
    /// `None` in a free slot.
    pub domain: Option<DomainSlot>,
    /// The next in its domain's list.
    pub sibling: Option<VcpuSlot>,
    pub number: u32,
    pub allowed: CpuSet,
    /// It wants a CPU. Set by `wake`, cleared by `sleep`, and overwritten by `vacate` with what Xen
    /// says at the end of a turn. Checked by `next_step`, and mirrored in `Scheduler::real`.
    pub runnable: bool,
    /// The CPU that holds its registers. Set by `schedule`, cleared by `context_saved`, which comes
    /// some time after the turn. Checked by `can_move_to`.
    pub on_cpu: Option<CpuId>,
    /// It woke while its domain was running, when the time was known only to that CPU's meter. Set
    /// by `wake`. Checked and cleared by `end_turn`, which then sets its clock.
    pub woke_mid_turn: bool,
    pub lvt: GuestTime,
    pub carry: Carry,
    pub period: Span,
    deadlines: [GuestTime; 3],
}

impl Vcpu {
    pub const FREE: Self = Self {
        domain: None,
        sibling: None,
        number: 0,
        allowed: CpuSet(u64::MAX),
        runnable: false,
        on_cpu: None,
        woke_mid_turn: false,
        lvt: GuestTime::ZERO,
        carry: Carry::NONE,
        period: Span::FOREVER,
        deadlines: [GuestTime::NEVER; 3],
    };

    pub fn copy_clock(&mut self, other: &Self) {
        self.lvt = other.lvt;
        self.carry = other.carry;
        self.period = other.period;
        self.deadlines = other.deadlines;
    }

    pub fn set_timer(&mut self, timer: Timer, deadline: GuestTime) {
        self.deadlines[timer as usize] = deadline;
    }

    pub fn deadline(&self, timer: Timer) -> GuestTime {
        self.deadlines[timer as usize]
    }

    pub fn fire(&mut self, timer: Timer, time: GuestTime) {
        advance(&mut self.lvt, time);
        let again = match timer {
            Timer::Periodic => time + self.period,
            Timer::OneShot | Timer::Poll => GuestTime::NEVER,
        };
        self.set_timer(timer, again);
    }

    pub fn next_timer(&self) -> (GuestTime, Timer) {
        let at = |timer: Timer| (self.deadlines[timer as usize].max(self.lvt), timer);
        let waking = at(Timer::OneShot).min(at(Timer::Poll));
        match self.runnable {
            true => waking.min(at(Timer::Periodic)),
            false => waking,
        }
    }

    pub fn next_step(&self) -> (GuestTime, Step) {
        match self.next_timer() {
            (time, _) if self.runnable && self.lvt < time => (self.lvt, Step::Run),
            (time, timer) => (time, Step::Fire(timer)),
        }
    }

    pub fn can_move_to(&self, cpu: CpuId) -> bool {
        self.on_cpu.is_none_or(|holder| holder == cpu)
    }
}
