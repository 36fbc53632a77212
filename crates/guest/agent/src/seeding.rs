//! Makes what a node's programs draw follow from the run's seed. The boot may be one that runs with
//! other seeds share.

use std::fs::{self, File};
use std::io::Read;

use anyhow::Result;

use crate::cards::has_our_driver;
use crate::ffi;

pub const LAST_PID: &str = "/proc/sys/kernel/ns_last_pid";
/// Five digits, well below the usual `pid_max`.
const FIRST_PIDS: std::ops::Range<u32> = 10_000..30_000;

const MULTIPATH_SEED: &str = "/proc/sys/net/ipv4/fib_multipath_hash_seed";

fn draw() -> Result<u32> {
    let mut drawn = [0; 4];
    File::open("/dev/urandom")?.read_exact(&mut drawn)?;
    Ok(u32::from_le_bytes(drawn))
}

/// A clone has its template's random numbers until then.
pub fn part_from_template() -> Result<()> {
    ffi::reseed_kernel()?;
    // Our driver sees to that. Only Linux 6.11 and later draw it while they boot, and have the setting.
    if !has_our_driver() && fs::read_to_string(MULTIPATH_SEED).is_ok_and(|seed| seed == "0\n") {
        fs::write(MULTIPATH_SEED, draw()?.to_string())?;
    }
    Ok(())
}

pub fn reseed() -> Result<()> {
    ffi::reseed_kernel()?;
    // Many programs seed their generators with the time and their process id, and the time is the
    // same in every run. A user's kernel may lack the setting.
    let last_pid = FIRST_PIDS.start + draw()? % (FIRST_PIDS.end - FIRST_PIDS.start);
    fs::write(LAST_PID, last_pid.to_string()).ok();
    Ok(())
}
