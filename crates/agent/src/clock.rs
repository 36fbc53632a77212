//! Picks the instant on the node's clock that becomes time 0, and sets the date for it.

use std::time::Duration;

use anyhow::Result;
use nix::time::ClockId;
use vtsim_plan::Span;

use crate::ffi;

/// Long enough for the link to come up and for IPv6 to finish announcing itself.
const SETTLING_SECONDS: u64 = 3;

pub struct TimeZero {
    pub monotonic: Duration,
    pub tsc: u64,
}

/// A whole second of uptime, so that every node's kernel ticks in the same phase.
pub fn choose_time_zero(start_date: Span) -> Result<TimeZero> {
    let now = Duration::from(ClockId::CLOCK_MONOTONIC.now()?);
    let monotonic = Duration::from_secs(now.as_secs() + SETTLING_SECONDS);
    let zero = i64::try_from(monotonic.as_nanos())?;
    let date = zero + lead_over_monotonic(|| nanos(ClockId::CLOCK_REALTIME))?;
    ffi::step_wall_clock(i64::try_from(start_date.as_nanos())? - date)?;
    let tsc = zero + lead_over_monotonic(|| Ok(ffi::read_tsc().try_into()?))?;
    Ok(TimeZero {
        monotonic,
        tsc: tsc.try_into()?,
    })
}

fn nanos(clock: ClockId) -> Result<i64> {
    Ok(Duration::from(clock.now()?).as_nanos().try_into()?)
}

/// How far `clock` is ahead, from the reading that two monotonic ones enclose most tightly.
fn lead_over_monotonic(clock: impl Fn() -> Result<i64>) -> Result<i64> {
    let mut best = (i64::MAX, 0);
    for _ in 0..8 {
        let before = nanos(ClockId::CLOCK_MONOTONIC)?;
        let reading = clock()?;
        let after = nanos(ClockId::CLOCK_MONOTONIC)?;
        best = best.min((after - before, reading - before.midpoint(after)));
    }
    Ok(best.1)
}
