//! Ctrl-C, SIGTERM and SIGHUP. They end vtctl at once, until it has something to wind down.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1};
use signal_hook::flag;

use crate::exit::{Exit, INTERRUPTED, Status};

/// `--jobs` passes the user's wish on to the ranks as SIGUSR1. mpirun's own is SIGTERM.
const OF_THE_USER: [i32; 2] = [SIGINT, SIGUSR1];

/// Under `nohup`, SIGHUP stays ignored.
static ALL: LazyLock<Vec<i32>> = LazyLock::new(|| {
    let hang_up = (!is_ignored(SIGHUP)).then_some(SIGHUP);
    Vec::from_iter([SIGINT, SIGUSR1, SIGTERM].into_iter().chain(hang_up))
});
static ENDS_AT_ONCE: LazyLock<Arc<AtomicBool>> = LazyLock::new(|| Arc::new(true.into()));

fn is_ignored(signal: i32) -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
}

fn failure(error: std::io::Error) -> Exit {
    Exit::new(Status::RigFailed, format!("cannot catch signals: {error}"))
}

pub fn end_at_once() -> Result<(), Exit> {
    for &signal in &*ALL {
        flag::register_conditional_shutdown(signal, INTERRUPTED.into(), ENDS_AT_ONCE.clone())
            .map_err(failure)?;
    }
    Ok(())
}

fn catch(signals: &[i32]) -> Result<Arc<AtomicBool>, Exit> {
    let caught = Arc::<AtomicBool>::default();
    for &signal in signals {
        flag::register(signal, caught.clone()).map_err(failure)?;
    }
    Ok(caught)
}

/// From now on the signals only set this flag.
pub fn catch_interrupts() -> Result<Arc<AtomicBool>, Exit> {
    catch(&ALL).inspect(|_| ENDS_AT_ONCE.store(false, Ordering::SeqCst))
}

/// The signals only set the flag while `work` runs, so that it can end what it started.
pub fn catch_interrupts_during<T>(work: impl FnOnce(Arc<AtomicBool>) -> T) -> Result<T, Exit> {
    let result = work(catch_interrupts()?);
    ENDS_AT_ONCE.store(true, Ordering::SeqCst);
    Ok(result)
}

pub fn catch_those_of_the_user() -> Result<Arc<AtomicBool>, Exit> {
    catch(&OF_THE_USER)
}
