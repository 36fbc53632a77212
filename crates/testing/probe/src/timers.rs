//! Probes of the node's clocks and timers.

use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::Result;
use nix::poll::{PollTimeout, poll};
use nix::sys::select::select;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::time::TimeVal;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use nix::time::{ClockNanosleepFlags, clock_nanosleep};

type Wait = fn(Duration) -> Result<()>;

const WAYS: [(&str, Wait); 5] = [
    ("nanosleep", by_nanosleep),
    ("poll", by_poll),
    ("select", by_select),
    ("timerfd", by_timerfd),
    ("setitimer", by_setitimer),
];

pub fn measure() -> Result<()> {
    for (way, wait) in WAYS {
        for asked in [1, 37, 1_500, 60_000].map(Duration::from_millis) {
            let began = Instant::now();
            wait(asked)?;
            let taken = began.elapsed();
            println!("{way} {} {}", asked.as_nanos(), taken.as_nanos());
        }
    }
    Ok(())
}

pub fn date() -> Result<()> {
    println!("{}", UNIX_EPOCH.elapsed()?.as_nanos());
    Ok(())
}

pub fn date_and_tsc(count: u32) -> Result<()> {
    for _ in 0..count {
        // The first reading may have to fault pages in.
        UNIX_EPOCH.elapsed()?;
        let (date, tsc) = (UNIX_EPOCH.elapsed()?, vtsim_channel::read_tsc());
        println!("{} {tsc}", date.as_nanos());
        std::thread::sleep(Duration::from_secs(1));
    }
    Ok(())
}

pub fn stamps(count: u32) -> Result<()> {
    // The first line has to fault pages in.
    println!("{}", 0_u128);
    for _ in 0..count {
        std::thread::sleep(Duration::from_millis(7));
        println!("{}", now()?.as_nanos());
        let began = Instant::now();
        while began.elapsed() < Duration::from_micros(300) {}
    }
    Ok(())
}

fn time_value(span: Duration) -> Result<TimeVal> {
    Ok(TimeVal::new(
        span.as_secs().try_into()?,
        span.subsec_micros().into(),
    ))
}

fn by_nanosleep(span: Duration) -> Result<()> {
    clock_nanosleep(
        nix::time::ClockId::CLOCK_MONOTONIC,
        ClockNanosleepFlags::empty(),
        &span.into(),
    )?;
    Ok(())
}

fn by_poll(span: Duration) -> Result<()> {
    poll(&mut [], PollTimeout::try_from(span)?)?;
    Ok(())
}

fn by_select(span: Duration) -> Result<()> {
    select(0, None, None, None, &mut time_value(span)?)?;
    Ok(())
}

fn by_timerfd(span: Duration) -> Result<()> {
    let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::empty())?;
    timer.set(Expiration::OneShot(span.into()), TimerSetTimeFlags::empty())?;
    Ok(timer.wait()?)
}

#[allow(unsafe_code)]
fn by_setitimer(span: Duration) -> Result<()> {
    let alarm = SigSet::from(Signal::SIGALRM);
    alarm.thread_block()?;
    let timer = libc::itimerval {
        it_interval: *time_value(Duration::ZERO)?.as_ref(),
        it_value: *time_value(span)?.as_ref(),
    };
    // SAFETY: the new value is a whole `itimerval`, and the old one is not asked for.
    nix::Error::result(unsafe {
        libc::setitimer(libc::ITIMER_REAL, &raw const timer, std::ptr::null_mut())
    })?;
    alarm.wait()?;
    Ok(())
}

/// The run's time, given the default start date.
pub fn now() -> Result<Duration> {
    Ok(UNIX_EPOCH
        .elapsed()?
        .saturating_sub(Duration::from_secs(946_684_800)))
}

pub fn sleep_until(time: Duration) -> Result<()> {
    std::thread::sleep(time.saturating_sub(now()?));
    Ok(())
}
