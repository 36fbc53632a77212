//! Rigs that were saved at time 0, so that another run with the same nodes need not boot.
//!
//! A file has a checksum, what the boot printed, and then QEMU's state. Its name is a hash of all
//! that went into the boot. Those that were used longest ago make room.

use std::cmp::Reverse;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use tempfile::NamedTempFile;
use vtsim_protocol::blocks::{read_block, write_block};
use vtsim_rig::Key;

use crate::error::RunError;

pub const ROOM_VARIABLE: &str = "VTSIM_SAVED_GIB";
const DEFAULT_ROOM_GIB: u64 = 4;

/// The daemon's messages, and the rig's console.
pub type Printed = [Vec<u8>; 2];

pub struct Shelf {
    path: PathBuf,
    room_bytes: u64,
}

impl Shelf {
    /// Without a cache that can be written to, the rig is saved in `work` and not kept.
    pub fn open(name: &str, work: &Path) -> Result<Self, RunError> {
        let room_gib = match std::env::var(ROOM_VARIABLE) {
            Err(_) => DEFAULT_ROOM_GIB,
            Ok(text) => text.parse().map_err(|_| {
                RunError::BadInput(format!("{ROOM_VARIABLE} is {text:?}, not a whole number"))
            })?,
        };
        // A rig holds the user's files.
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
            .map(|cache| cache.join("saved"))
            .filter(|folder| room_gib > 0 && is_usable(folder));
        Ok(match folder {
            Some(folder) => Self {
                path: folder.join(name),
                room_bytes: room_gib.saturating_mul(1 << 30),
            },
            None => Self {
                path: work.join(name),
                room_bytes: u64::MAX,
            },
        })
    }

    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    /// The file stands at QEMU's state. An error means that it is damaged.
    pub fn find(&self) -> Option<io::Result<(Printed, File)>> {
        let file = File::open(&self.path).ok()?;
        file.set_modified(SystemTime::now()).ok();
        Some(read_printed(&file).map(|printed| (printed, file)))
    }

    pub fn discard(&self) {
        fs::remove_file(&self.path).ok();
    }

    /// Returns the file as [`Shelf::find`] would, even if there is no room to keep it.
    pub fn put(
        &self,
        printed: &Printed,
        write_state: impl FnOnce(&File) -> io::Result<()>,
    ) -> io::Result<File> {
        let mut file = NamedTempFile::new_in(self.folder())?;
        write_block(&mut file, Key::default().to_hex().as_bytes())?;
        let content_at = file.stream_position()?;
        printed
            .iter()
            .try_for_each(|bytes| write_block(&mut file, bytes))?;
        let (state_at, mut reader) = (file.stream_position()?, file.reopen()?);
        write_state(file.as_file())?;
        let checksum = checksum_from(content_at, &reader)?;
        file.rewind()?;
        write_block(&mut file, &checksum)?;
        if reader.metadata()?.len() <= self.room_bytes {
            // Another run may have cleared it away meanwhile.
            file.persist(&self.path).ok();
            self.make_room()?;
        }
        reader.seek(SeekFrom::Start(state_at)).map(|_| reader)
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

/// QEMU would not notice a changed byte of memory.
fn read_printed(mut file: &File) -> io::Result<Printed> {
    if read_block(file)? != checksum_from(file.stream_position()?, file)? {
        return Err(io::ErrorKind::InvalidData.into());
    }
    Ok([read_block(file)?, read_block(file)?])
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn the_rig_that_was_used_longest_ago_makes_room() {
        let folder = tempfile::tempdir().unwrap();
        let shelves = ["a", "b", "c"].map(|name| Shelf {
            path: folder.path().join(name),
            room_bytes: 300,
        });
        let printed = [b"events".to_vec(), b"log".to_vec()];
        for (shelf, age) in shelves.iter().zip([20, 10, 0]) {
            let file = shelf
                .put(&printed, |mut file| file.write_all(&[7; 90]))
                .unwrap();
            assert_eq!(io::read_to_string(&file).unwrap().as_bytes(), [7; 90]);
            file.set_modified(SystemTime::now() - std::time::Duration::from_secs(age))
                .unwrap();
            assert_eq!(shelves[0].find().unwrap().unwrap().0, printed);
        }
        assert_eq!(
            shelves.map(|shelf| shelf.find().is_some()),
            [true, false, true]
        );
    }
}
