//! Rigs that were saved at time 0, so that another run with the same nodes need not boot.
//!
//! A file has a checksum, what the boot printed, and then QEMU's state. Its name is a hash of all
//! that went into the boot. When the folder is full, those that were used longest ago are removed.

use std::cmp::Reverse;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use tempfile::NamedTempFile;
use vtsim_protocol::blocks::{read_block, write_block};
use vtsim_rig::{Key, SAVED_RIGS};

use vtsim_results::RunError;

pub const ROOM_VARIABLE: &str = "VTSIM_SAVED_GIB";
const DEFAULT_ROOM_GIB: u64 = 4;

/// What the rig sent while it booted. A run that restores the rig replays it.
#[derive(Debug, PartialEq)]
pub struct BootOutput {
    /// The daemon's, still encoded.
    pub events: Vec<u8>,
    pub console: Vec<u8>,
}

/// QEMU's state is in `file`, from `offset` on.
pub struct State<F = File> {
    pub file: F,
    pub offset: u64,
}

/// The file of one saved rig, which need not exist yet.
pub struct SavedRig {
    path: PathBuf,
    /// How much all the files in its folder may take together.
    pub room_bytes: u64,
}

impl SavedRig {
    /// None without room in a cache that can be written to.
    pub fn locate(name: &str) -> Result<Option<Self>, RunError> {
        let room_gib = match std::env::var(ROOM_VARIABLE) {
            Err(_) => DEFAULT_ROOM_GIB,
            Ok(text) => text.parse().map_err(|_| {
                RunError::BadInput(format!("{ROOM_VARIABLE} is {text:?}, not a whole number"))
            })?,
        };
        // The folder is private, because a saved rig holds the user's files.
        let is_usable = |folder: &PathBuf| {
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(folder)
                .is_ok()
                && tempfile::tempfile_in(folder).is_ok()
        };
        let folder = vtsim_rig::cache_folder()
            .ok()
            .map(|cache| cache.join(SAVED_RIGS))
            .filter(|folder| room_gib > 0 && is_usable(folder));
        Ok(folder.map(|folder| Self {
            path: folder.join(name),
            room_bytes: room_gib.saturating_mul(1 << 30),
        }))
    }

    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    /// None if there is none, or an error if it is damaged.
    pub fn read(&self) -> Option<io::Result<(BootOutput, State)>> {
        let file = File::open(&self.path).ok()?;
        file.set_modified(SystemTime::now()).ok();
        Some(read_checked(file))
    }

    pub fn discard(&self) {
        fs::remove_file(&self.path).ok();
    }

    /// Writes all but QEMU's state, which must be added before [`SavedRig::finish`].
    pub fn begin(&self, output: &BootOutput) -> io::Result<State<NamedTempFile>> {
        let mut file = NamedTempFile::new_in(self.folder())?;
        // This reserves the place of the checksum.
        write_block(&mut file, Key::default().to_hex().as_bytes())?;
        write_block(&mut file, &output.events)?;
        write_block(&mut file, &output.console)?;
        let offset = file.stream_position()?;
        Ok(State { file, offset })
    }

    /// The state can be read even if there is no room to keep it.
    pub fn finish(&self, State { mut file, offset }: State<NamedTempFile>) -> io::Result<State> {
        let mut reader = file.reopen()?;
        read_block(&reader)?;
        let checksum = checksum_from(reader.stream_position()?, &reader)?;
        file.rewind()?;
        write_block(&mut file, &checksum)?;
        if reader.metadata()?.len() <= self.room_bytes {
            // This fails if another run, making room, has removed the temporary file.
            file.persist(&self.path).ok();
            self.make_room()?;
        }
        Ok(State {
            file: reader,
            offset,
        })
    }

    fn make_room(&self) -> io::Result<()> {
        let entries = fs::read_dir(self.folder())?.flatten();
        let mut files: Vec<_> = entries
            .filter_map(|entry| Some((entry.metadata().ok()?, entry.path())))
            .collect();
        files.sort_by_key(|(metadata, _)| Reverse(metadata.modified().ok()));
        let mut used = 0;
        for (metadata, path) in files {
            used += metadata.len();
            if used > self.room_bytes {
                fs::remove_file(path).ok();
            }
        }
        Ok(())
    }
}

/// Leaves the file at `start`.
fn checksum_from(start: u64, mut file: &File) -> io::Result<Vec<u8>> {
    file.seek(SeekFrom::Start(start))?;
    let checksum = Key::default().with_stream(file)?.to_hex();
    file.seek(SeekFrom::Start(start)).map(|_| checksum.into())
}

/// Verifies the checksum first, because QEMU would not notice a changed byte of memory.
fn read_checked(mut file: File) -> io::Result<(BootOutput, State)> {
    if read_block(&file)? != checksum_from(file.stream_position()?, &file)? {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let output = BootOutput {
        events: read_block(&file)?,
        console: read_block(&file)?,
    };
    let offset = file.stream_position()?;
    Ok((output, State { file, offset }))
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn the_rig_that_was_used_longest_ago_makes_room() {
        let folder = tempfile::tempdir().unwrap();
        let rigs = ["a", "b", "c"].map(|name| SavedRig {
            path: folder.path().join(name),
            room_bytes: 300,
        });
        let output = BootOutput {
            events: b"events".to_vec(),
            console: b"log".to_vec(),
        };
        for (rig, age) in rigs.iter().zip([20, 10, 0]) {
            let mut unfinished = rig.begin(&output).unwrap();
            unfinished.file.write_all(&[7; 90]).unwrap();
            let State { mut file, offset } = rig.finish(unfinished).unwrap();
            file.seek(SeekFrom::Start(offset)).unwrap();
            assert_eq!(io::read_to_string(&file).unwrap().as_bytes(), [7; 90]);
            file.set_modified(SystemTime::now() - std::time::Duration::from_secs(age))
                .unwrap();
            assert_eq!(rigs[0].read().unwrap().unwrap().0, output);
        }
        assert_eq!(rigs.map(|rig| rig.read().is_some()), [true, false, true]);
    }
}
