//! Picks the instant on the node's clock that becomes time 0, and sets the date for it.

use std::time::Duration;

use anyhow::Result;
use nix::time::ClockId;
use vtsim_channel::read_tsc;
use vtsim_plan::{DEFAULT_START_DATE, Span};
use vtsim_protocol::agent::{FromAgent, Setup, WARM_UP};

use crate::dom0::Dom0;
use crate::ffi;

const SECOND: i64 = 1_000_000_000;
/// Programs take an uptime of a few seconds for a sign that something has only just happened, and
/// Linux's jiffies wrap at five minutes. The node sleeps until then, so its clock leaps.
const MIN_UPTIME: i64 = 360 * SECOND;

/// A template sleeps for as much of that as it can, and is cloned between two ticks.
const CLONING_UPTIME: i64 = MIN_UPTIME - WARM_UP.as_nanos().cast_signed() + SECOND / 300;

/// Tells Dom0 when the template will have slept long enough.
pub fn offer_cloning(dom0: &mut Dom0) -> Result<()> {
    let (now, tsc) = clock_and_tsc()?;
    let uptime = CLONING_UPTIME.max(now + SECOND);
    dom0.send(&FromAgent::Ready {
        zero_tsc: (uptime - now + tsc).try_into()?,
    })
}

/// The instant that the node has offered as time 0.
pub struct TimeZero {
    /// On the monotonic clock.
    zero: i64,
    /// That clock and the TSC, when it was picked.
    picked_at: (i64, i64),
}

impl TimeZero {
    /// Picks it, and tells Dom0 that the node is ready.
    pub fn offer(dom0: &mut Dom0, setup: &Setup) -> Result<Self> {
        let picked_at @ (before, tsc_before) = clock_and_tsc()?;
        let zero = own_zero(before)?;
        set_date(zero, setup.start_date)?;
        dom0.send(&FromAgent::Ready {
            zero_tsc: (zero - before + tsc_before).try_into()?,
        })?;
        Ok(Self { zero, picked_at })
    }

    /// Time 0 on the monotonic clock, once Dom0 has started the node.
    pub fn confirm(self, setup: &Setup, sent_tsc: u64) -> Result<Duration> {
        let mut zero = self.zero;
        // In ordinary time it must be one instant for all nodes, so Dom0 picks it.
        if !setup.keeps_virtual_time {
            zero = shared_zero(self.picked_at, clock_and_tsc()?, sent_tsc)?;
            set_date(zero, setup.start_date)?;
        }
        Ok(Duration::from_nanos(zero.try_into()?))
    }
}

/// A whole second of uptime, so that every node's kernel ticks in the same phase.
fn own_zero(now: i64) -> Result<i64> {
    Ok(MIN_UPTIME.max(now / SECOND * SECOND + i64::try_from(WARM_UP.as_nanos())?))
}

/// The warm-up starts when the TSC reads `sent_tsc`. Two readings of the monotonic clock and the TSC
/// give the rate between them.
fn shared_zero(
    (before, tsc_before): (i64, i64),
    (after, tsc_after): (i64, i64),
    sent_tsc: u64,
) -> Result<i64> {
    let ticks = i128::from(sent_tsc) - i128::from(tsc_before);
    let nanos = i128::from(after - before) * ticks / i128::from(tsc_after - tsc_before);
    Ok(before + i64::try_from(nanos)? + i64::try_from(WARM_UP.as_nanos())?)
}

/// For the files that the boot makes. Xen's own date may be 1970, or the host's.
pub fn set_date_of_boot() -> Result<()> {
    set_date(MIN_UPTIME, DEFAULT_START_DATE)
}

/// Puts the run's date in place of the boot's.
pub fn change_date(setup: &mut Setup, date: Span) -> Result<()> {
    let old = std::mem::replace(&mut setup.start_date, date);
    if date != old {
        ffi::step_wall_clock(date.as_nanos().wrapping_sub(old.as_nanos()).cast_signed())?;
    }
    Ok(())
}

/// Makes the wall clock read `date` when the monotonic one reads `zero`.
fn set_date(zero: i64, date: Span) -> Result<()> {
    let step = i64::try_from(date.as_nanos())? - (zero + wall_clock_lead()?);
    Ok(ffi::step_wall_clock(step)?)
}

/// Over the monotonic clock. The coarse clocks move only together, so this is exact.
fn wall_clock_lead() -> Result<i64> {
    loop {
        let before = nanos(ClockId::CLOCK_MONOTONIC_COARSE)?;
        let wall = nanos(ClockId::CLOCK_REALTIME_COARSE)?;
        if nanos(ClockId::CLOCK_MONOTONIC_COARSE)? == before {
            return Ok(wall - before);
        }
    }
}

fn nanos(clock: ClockId) -> Result<i64> {
    Ok(Duration::from(clock.now()?).as_nanos().try_into()?)
}

/// The monotonic clock and the TSC, from the reading that is enclosed most tightly. The clock is
/// read just after, so the node's date is some nanoseconds behind the timeline, and never ahead.
fn clock_and_tsc() -> Result<(i64, i64)> {
    let mut best = (i64::MAX, (0, 0));
    for _ in 0..8 {
        let before = nanos(ClockId::CLOCK_MONOTONIC)?;
        let tsc = read_tsc();
        let after = nanos(ClockId::CLOCK_MONOTONIC)?;
        best = best.min((after - before, (after, tsc.try_into()?)));
    }
    Ok(best.1)
}

#[cfg(test)]
mod tests {
    use super::*;

    const WARM_UP_NANOS: i64 = WARM_UP.as_nanos().cast_signed();

    #[test]
    fn a_nodes_own_time_zero_is_a_whole_second_of_uptime() {
        assert_eq!(own_zero(SECOND - 1).unwrap(), MIN_UPTIME);
        for (now, second) in [(400 * SECOND - 1, 399), (400 * SECOND, 400)] {
            assert_eq!(own_zero(now).unwrap(), second * SECOND + WARM_UP_NANOS);
        }
    }

    #[test]
    fn a_shared_time_zero_follows_the_tsc_at_its_own_rate() {
        // At 3 GHz, and over so long that nanoseconds times ticks need more than 64 bits.
        let (first, second) = ((2 * SECOND, 900 * SECOND), (102 * SECOND, 1200 * SECOND));
        let zero = shared_zero(first, second, (1050 * SECOND).cast_unsigned());
        assert_eq!(zero.unwrap(), 52 * SECOND + WARM_UP_NANOS);
    }
}
