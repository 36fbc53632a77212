//! Makes what a node's programs draw follow from the run's seed. The boot may be one that runs with
//! other seeds share.

use std::fs::{self, File};
use std::io::Read;

use anyhow::Result;

use crate::ffi;

pub const LAST_PID: &str = "/proc/sys/kernel/ns_last_pid";
/// Five digits, well below the usual `pid_max`.
const FIRST_PIDS: std::ops::Range<u32> = 10_000..30_000;

pub fn reseed() -> Result<()> {
    ffi::reseed_kernel()?;
    // Many programs seed their generators with the time and their process id, and the time is the
    // same in every run. A user's kernel may lack the setting.
    let mut drawn = [0; 4];
    File::open("/dev/urandom")?.read_exact(&mut drawn)?;
    let last_pid =
        FIRST_PIDS.start + u32::from_le_bytes(drawn) % (FIRST_PIDS.end - FIRST_PIDS.start);
    fs::write(LAST_PID, last_pid.to_string()).ok();
    Ok(())
}
