//! Watches what a rig really takes, and ends its run before Linux's OOM killer would.

use std::fs;
use std::process;
use std::time::{Duration, Instant};

use vtsim_results::RunError;

use super::room::Limits;

/// A rig takes some tens of MiB at most in this time.
pub const PERIOD: Duration = Duration::from_millis(25);
/// What must stay free, for that and for the results: so much, and a part of the limit.
const RESERVE_MIB: u64 = 64;
const RESERVE_DIVISOR: u64 = 64;
/// With less than this many reserves free, checkpoints are given up.
const SHORT_RESERVES: u64 = 4;
const PAGE_BYTES: u64 = 4096;

pub struct MemoryWatch {
    limits: Limits,
    qemu: u32,
    looked_at: Instant,
    /// What QEMU had when memory was last not at its end.
    earlier_mib: u64,
    pub is_short: bool,
}

/// 0 if the process has ended.
pub fn resident_bytes(process: u32) -> u64 {
    let sizes = fs::read_to_string(format!("/proc/{process}/statm")).unwrap_or_default();
    let pages = sizes.split(' ').nth(1).and_then(|it| it.parse().ok());
    pages.unwrap_or(0) * PAGE_BYTES
}

impl MemoryWatch {
    pub fn new(qemu: u32) -> Self {
        // Should the killer come after all, vtctl lives to write the results.
        fs::write(format!("/proc/{qemu}/oom_score_adj"), "1000").ok();
        Self {
            limits: Limits::of_this_process(),
            qemu,
            looked_at: Instant::now(),
            earlier_mib: 0,
            is_short: false,
        }
    }

    /// Call it at least once in a [`PERIOD`] while the rig runs. A rig that does not grow may go on.
    pub fn check(&mut self) -> Result<(), RunError> {
        if self.looked_at.elapsed() < PERIOD {
            return Ok(());
        }
        self.looked_at = Instant::now();
        let (room, rig_mib) = (self.limits.fullest(), resident_bytes(self.qemu) >> 20);
        let reserve_mib = RESERVE_MIB + room.limit_mib / RESERVE_DIVISOR;
        self.is_short = room.free_mib < SHORT_RESERVES * reserve_mib;
        if room.free_mib >= reserve_mib {
            self.earlier_mib = rig_mib;
        }
        if room.free_mib >= reserve_mib || rig_mib <= self.earlier_mib {
            return Ok(());
        }
        let taken_mib = rig_mib + (resident_bytes(process::id()) >> 20);
        let others_mib = room.limit_mib.saturating_sub(taken_mib + reserve_mib);
        let others =
            (others_mib > reserve_mib).then_some(", of which other programs take the rest");
        Err(RunError::Failed(format!(
            "the run is out of memory: it takes {taken_mib} MiB, and {} has {} MiB{}",
            room.owner,
            room.limit_mib,
            others.unwrap_or_default()
        )))
    }
}
