//! Tells whether a file or a folder is as it was, without reading its content.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use vtsim_rig::{AtPath, Key};

use crate::error::SoftwareError;

/// Raise it whenever the same source would unpack to other bytes.
const FORMAT: u32 = 2;
/// Linux stamps files from a clock that moves once in a tick, which is at most 10 ms.
const TICK: Duration = Duration::from_millis(11);

#[derive(PartialEq)]
pub struct Identity {
    pub key: String,
    /// False for a device or a pipe, whose content changes while all else stays.
    pub is_lasting: bool,
    /// Since 1970.
    last_change: Duration,
}

impl Identity {
    /// `reader` keeps apart the things that one source may be read as.
    pub fn of(reader: &str, source: &Path) -> Result<Self, SoftwareError> {
        let root = fs::canonicalize(source).at("read", source)?;
        let mut key = Key::default().with(FORMAT.to_le_bytes()).with(reader);
        let mut last_change = Duration::ZERO;
        for entry in walkdir::WalkDir::new(&root).sort_by_file_name() {
            let entry = entry.at("list", source)?;
            let file = fs::symlink_metadata(entry.path()).at("read", entry.path())?;
            let times = (file.mtime(), file.mtime_nsec(), changed(&file));
            key = key
                .with(entry.path().as_os_str().as_encoded_bytes())
                .with(format!(
                    "{} {} {} {times:?}",
                    file.dev(),
                    file.ino(),
                    file.len()
                ));
            last_change = last_change.max(changed(&file));
        }
        Ok(Self {
            key: key.to_hex(),
            is_lasting: root.is_file() || root.is_dir(),
            last_change,
        })
    }

    /// Until the tick of the last change is over, another change could leave the times as they are.
    pub fn wait_until_changes_show(&self) {
        let now = UNIX_EPOCH.elapsed().unwrap_or_default();
        thread::sleep((self.last_change + TICK).saturating_sub(now).min(TICK));
    }
}

fn changed(file: &Metadata) -> Duration {
    let seconds = file.ctime().try_into().unwrap_or(0);
    Duration::new(seconds, file.ctime_nsec().try_into().unwrap_or(0))
}
