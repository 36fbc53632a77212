//! What a daemon that starts after this one has died needs to know.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result};
use nsx_abi::VirtualTime;

pub const PATH: &str = "/run/vtsim/journal";

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry {
    pub hold_at: VirtualTime,
    /// How many of the frames that the rule has counted have had their verdict. The rest die with
    /// the daemon.
    pub released_frames: u64,
    pub lost_frames: u64,
}

pub struct Journal(File);

impl Journal {
    pub fn open(path: &Path) -> Result<Self> {
        File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(path)
            .map(Self)
            .with_context(|| path.display().to_string())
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_daemon_reads_the_last_entry() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let journal = Journal::open(file.path()).unwrap();
        assert_eq!(journal.read(), None);
        let entry = |released_frames| Entry {
            hold_at: VirtualTime::NEVER,
            released_frames,
            lost_frames: 2,
        };
        journal.write(entry(5)).unwrap();
        journal.write(entry(6)).unwrap();
        assert_eq!(Journal::open(file.path()).unwrap().read(), Some(entry(6)));
    }
}
