//! Picks the instant on the node's clock that becomes time 0, and sets the date for it.

use std::time::Duration;

use anyhow::{Result, bail};
use nix::time::ClockId;
use vtsim_channel::read_tsc;
use vtsim_plan::Span;
use vtsim_protocol::agent::{FromAgent, SETTLING, ToAgent};

use crate::dom0::Dom0;
use crate::ffi;

const SECOND: i64 = 1_000_000_000;

pub struct TimeZero {
    pub monotonic: Duration,
    /// In virtual time, what to tell Dom0 once the node is quiet.
    pub ready: Option<FromAgent>,
}

/// A whole second of uptime, so that every node's kernel ticks in the same phase.
pub fn choose_time_zero(start_date: Span) -> Result<TimeZero> {
    let zero =
        nanos(ClockId::CLOCK_MONOTONIC)? / SECOND * SECOND + i64::try_from(SETTLING.as_nanos())?;
    let monotonic = set_date(zero, start_date)?;
    let (now, tsc) = beside_monotonic(tsc)?;
    Ok(TimeZero {
        monotonic,
        ready: Some(FromAgent::Ready {
            zero_tsc: (zero - now + tsc).try_into()?,
        }),
    })
}

/// In ordinary time it is one instant for all nodes, and Dom0 picks it.
pub fn await_time_zero(dom0: &mut Dom0, start_date: Span) -> Result<TimeZero> {
    let (before, tsc_before) = beside_monotonic(tsc)?;
    dom0.send(&FromAgent::Ready { zero_tsc: 0 })?;
    let ToAgent::Begin { sent_tsc } = dom0.wait_for_message()? else {
        bail!("Dom0 did not name time 0");
    };
    let (after, tsc_after) = beside_monotonic(tsc)?;
    let waited = i128::from(after - before) * (i128::from(sent_tsc) - i128::from(tsc_before))
        / i128::from(tsc_after - tsc_before);
    let zero = before + i64::try_from(waited)? + i64::try_from(SETTLING.as_nanos())?;
    Ok(TimeZero {
        monotonic: set_date(zero, start_date)?,
        ready: None,
    })
}

/// Makes the wall clock read `date` when the monotonic one reads `zero`, which it returns.
fn set_date(zero: i64, date: Span) -> Result<Duration> {
    let (now, wall) = beside_monotonic(|| nanos(ClockId::CLOCK_REALTIME))?;
    ffi::step_wall_clock(i64::try_from(date.as_nanos())? - (zero - now + wall))?;
    Ok(Duration::from_nanos(zero.try_into()?))
}

fn tsc() -> Result<i64> {
    Ok(read_tsc().try_into()?)
}

fn nanos(clock: ClockId) -> Result<i64> {
    Ok(Duration::from(clock.now()?).as_nanos().try_into()?)
}

/// The monotonic clock and `clock` at one instant: the reading that is enclosed most tightly.
fn beside_monotonic(clock: impl Fn() -> Result<i64>) -> Result<(i64, i64)> {
    let mut best = (i64::MAX, (0, 0));
    for _ in 0..8 {
        let before = nanos(ClockId::CLOCK_MONOTONIC)?;
        let reading = clock()?;
        let after = nanos(ClockId::CLOCK_MONOTONIC)?;
        best = best.min((after - before, (before.midpoint(after), reading)));
    }
    Ok(best.1)
}
