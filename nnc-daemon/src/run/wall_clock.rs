//! How far a node's wall clock is from the timeline. Like a real-time clock, it outlasts a restart.

use anyhow::Result;
use nsx_abi::control::Op;
use nsx_abi::{Span, VirtualTime};
use vtsim_libxc::DomainId;
use vtsim_plan::{Clock, Drift, Offset};

use crate::clocks::Clocks;

#[derive(Default)]
pub struct WallClock {
    /// As it was at `since`.
    clock: Clock,
    since: VirtualTime,
}

impl WallClock {
    pub fn new(clock: Clock) -> Self {
        Self {
            clock,
            since: VirtualTime::ZERO,
        }
    }

    pub fn at(&self, now: VirtualTime) -> Clock {
        self.clock.after(self.since.until(now))
    }

    pub fn step(&mut self, step: Offset) {
        self.clock = self.clock.stepped(step);
    }

    pub fn set_drift(&mut self, drift: Drift, now: VirtualTime) {
        self.clock = Clock {
            drift,
            ..self.at(now)
        };
        self.since = now;
    }

    /// Has Xen give the domain the drift.
    pub fn apply_drift(&self, clocks: &dyn Clocks, domain: DomainId) -> Result<()> {
        let second = self.clock.drift.apply(Span::from_secs(1));
        clocks
            .domain(Op::SetClockRate, domain, second.as_nanos())
            .map(drop)
    }
}
