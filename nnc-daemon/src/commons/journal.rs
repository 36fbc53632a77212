//! What a daemon that starts after this one has died needs to know.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};
use nsx_abi::VirtualTime;

const PATH: &str = "/run/vtsim/journal";

#[derive(Clone, Copy)]
pub struct Entry {
    pub hold_at: VirtualTime,
    /// Of the frames that the rule has counted.
    pub released_frames: u64,
    pub lost_frames: u64,
}

pub struct Journal(File);

impl Journal {
    pub fn open() -> Result<Self> {
        File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(PATH)
            .map(Self)
            .context(PATH)
    }

    pub fn read(&self) -> Option<Entry> {
        let mut words = [[0; 8]; 3];
        self.0.read_exact_at(words.as_flattened_mut(), 0).ok()?;
        let [hold_at, released_frames, lost_frames] = words.map(u64::from_le_bytes);
        Some(Entry {
            hold_at: VirtualTime::from_nanos(hold_at),
            released_frames,
            lost_frames,
        })
    }

    pub fn write(&self, entry: Entry) -> Result<()> {
        let words = [
            entry.hold_at.as_nanos(),
            entry.released_frames,
            entry.lost_frames,
        ]
        .map(u64::to_le_bytes);
        self.0.write_all_at(words.as_flattened(), 0).context(PATH)
    }
}
