//! Notices that the frames in flight have filled Dom0's memory, before its kernel kills the daemon.

use std::{fmt, fs};

use anyhow::{Context, Result, ensure};
use nsx_abi::VirtualTime;
use vtsim_frames::{Engine, Held};

/// Memory is looked at once for this many frames, and only while there are more than this.
const FRAMES_PER_LOOK: u64 = 256;
/// More than that many of the largest frames take, each in the kernel and in the daemon.
const RESERVE_KIB: u64 = 48 << 10;

/// At this time the frames in flight filled the memory of Dom0, or of Xen.
#[derive(Debug)]
pub struct FramesOverflowed(pub VirtualTime);

impl fmt::Display for FramesOverflowed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "at {}, the frames in flight filled the memory", self.0)
    }
}

#[derive(Default)]
pub struct FrameRoom {
    /// How many frames the engine had had at the last look.
    looked_at: u64,
}

impl FrameRoom {
    /// Call this after frames have gone into the engine at `now`.
    pub fn check(&mut self, engine: &Engine<impl Held>, now: VirtualTime) -> Result<()> {
        let (in_flight, ever) = engine.load();
        if in_flight.min(ever - self.looked_at) > FRAMES_PER_LOOK {
            self.looked_at = ever;
            ensure!(available_kib()? > RESERVE_KIB, FramesOverflowed(now));
        }
        Ok(())
    }
}

fn available_kib() -> Result<u64> {
    let text = fs::read_to_string("/proc/meminfo")?;
    let (_, rest) = text.split_once("MemAvailable:").unwrap_or_default();
    let number = rest.split_whitespace().next();
    Ok(number.context("no MemAvailable")?.parse()?)
}
