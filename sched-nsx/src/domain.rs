//! One domain: which time it lives in, and what bounds its clock.

use nsx_abi::{Dilation, GuestTime, HostTime, Span, VirtualTime};

use crate::oscillator::Oscillator;
use crate::slots::{CpuId, VcpuSlot};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Free,
    /// Dom0.
    Control,
    /// Takes turns in ordinary time, with Xen's own clock and timers.
    Real,
    /// Alone on its own clock, until that reads `joins_at`.
    Booting {
        joins_at: GuestTime,
    },
    /// On the timeline.
    Joined,
    /// Off the timeline, with its clock stopped, until Dom0 thaws it.
    Frozen,
    /// It never runs again.
    Halted,
}

/// The link between a released domain's clock and Xen's.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Anchor {
    None,
    /// To be set by the next schedule, which knows the time.
    Pending,
    At(HostTime, GuestTime),
}

#[derive(Clone, Copy)]
pub(crate) struct Domain {
    pub mode: Mode,
    /// Xen's, as Dom0 last named it.
    pub number: u32,
    pub first_vcpu: Option<VcpuSlot>,
    /// Set by `schedule` and never cleared. Checked by `Op::Attach`, which takes only a new domain.
    pub has_run: bool,
    /// Where one of a node's vCPUs is running. They take turns, so that its clock has one reader
    /// at a time. Set by `begin_turn`, cleared by `end_turn`, and checked by all that would move
    /// its clocks.
    pub turn_on: Option<CpuId>,
    /// Its clock stands still while Dom0 handles a frame from it or to it. Set by `hold`, for
    /// `notify`, `Op::SetDue` and `Op::Adopt`. Cleared by `end_a_hold` once Dom0 is idle, and by
    /// `withdraw`. Checked by `step_within_bounds` and `Timeline::keys`.
    pub held: bool,
    /// The vCPU that had its last turn.
    pub last_vcpu: Option<VcpuSlot>,
    /// The greatest of its vCPUs' clocks. All of them read this, and it times their frames.
    pub lvt: GuestTime,
    /// When it last notified another domain.
    pub stamp: GuestTime,
    /// One instant on its own clock and on the timeline.
    pub epoch: (GuestTime, VirtualTime),
    /// How far its clock is behind its place on the timeline. Zero under the exact policy.
    pub lag: Span,
    /// The least delay of any frame into it.
    pub lookahead: Span,
    /// The earliest that a frame which is still in Dom0 can arrive.
    pub due: VirtualTime,
    /// When the next frame that Xen itself has for it arrives.
    pub arrival: VirtualTime,
    /// Of the meter's work, which under the counted meter is in instructions. So is `cpu`.
    pub dilation: Dilation,
    pub oscillator: Oscillator,
    /// The CPU time that it has used since it joined.
    pub cpu: Span,
    /// When its clock last moved. A booting domain's sleeps are timed from here.
    pub moved_at: HostTime,
    pub anchor: Anchor,
}

impl Domain {
    pub const FREE: Self = Self {
        mode: Mode::Free,
        number: 0,
        first_vcpu: None,
        has_run: false,
        turn_on: None,
        held: false,
        last_vcpu: None,
        lvt: GuestTime::ZERO,
        stamp: GuestTime::ZERO,
        epoch: (GuestTime::NEVER, VirtualTime::ZERO),
        lag: Span::ZERO,
        lookahead: Span::FOREVER,
        due: VirtualTime::NEVER,
        arrival: VirtualTime::NEVER,
        dilation: Dilation::NONE,
        oscillator: Oscillator::EXACT,
        cpu: Span::ZERO,
        moved_at: HostTime::ZERO,
        anchor: Anchor::None,
    };

    pub fn keeps_real_time(&self) -> bool {
        matches!(self.mode, Mode::Control | Mode::Real)
    }

    /// When a booting domain joins the timeline, by its own clock. Never, until it has said so.
    pub fn joins_at(&self) -> GuestTime {
        match self.mode {
            Mode::Booting { joins_at } => joins_at,
            _ => GuestTime::NEVER,
        }
    }

    /// How far `cpu` moves its clock, but a nanosecond at least.
    pub fn on_clock(&self, cpu: Span) -> Span {
        self.dilation.clock_for(cpu).max(Span::from_nanos(1))
    }

    pub fn on_timeline(&self, time: GuestTime) -> VirtualTime {
        match time {
            GuestTime::NEVER => VirtualTime::NEVER,
            _ => self.epoch.1 + self.epoch.0.until(time),
        }
    }

    pub fn without_lag(&self, time: VirtualTime) -> VirtualTime {
        VirtualTime::ZERO + VirtualTime::ZERO.until(time).less(self.lag)
    }

    pub fn on_own_clock(&self, time: VirtualTime) -> GuestTime {
        match time {
            VirtualTime::NEVER => GuestTime::NEVER,
            _ => self.epoch.0 + self.epoch.1.until(time),
        }
    }
}
