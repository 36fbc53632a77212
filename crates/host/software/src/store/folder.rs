//! The cache's folder of unpacked images, which several runs may use at once.
//!
//! An image is written as `KEY.partial`, by the one run that holds that file's lock, and becomes
//! `KEY` once it is whole. A run keeps its files open, so any may be removed at any time.

use std::cmp::Reverse;
use std::fs::{self, DirBuilder, File, FileTimes};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use vtsim_rig::cache::{PARTIAL, is_image};
use vtsim_rig::files::list;

/// As `st_blocks` counts.
const BLOCK_BYTES: u64 = 512;

pub struct Folder {
    pub path: PathBuf,
    /// How much disk all its images may take together.
    pub room_bytes: u64,
}

/// The sole right to write one image. Unless it is kept, its file goes with it.
pub struct Claim {
    pub file: Arc<File>,
    path: PathBuf,
}

/// An image may hold secrets.
pub fn create_private(folder: &Path) -> io::Result<()> {
    fs::create_dir_all(folder.parent().unwrap_or(folder))?;
    DirBuilder::new().recursive(true).mode(0o700).create(folder)
}

impl Folder {
    pub fn open(&self, key: &str) -> Option<File> {
        let file = File::open(self.path.join(key)).ok()?;
        mark_used(&file);
        Some(file)
    }

    /// Waits for any other run that is writing this image. The file is empty.
    pub fn claim(&self, key: &str) -> io::Result<Claim> {
        create_private(&self.path)?;
        let path = self.path.join(key).with_extension(PARTIAL);
        let mut options = File::options();
        options.read(true).write(true).create(true).mode(0o600);
        loop {
            let file = options.open(&path)?;
            file.lock()?;
            // Whoever had the lock may have renamed or removed the file.
            if is_at(&file, &path) {
                file.set_len(0)?;
                let file = file.into();
                return Ok(Claim { file, path });
            }
        }
    }

    /// The image is of use to this run even if it cannot be kept for the next.
    pub fn keep(&self, claim: Claim) {
        let fits = |file: fs::Metadata| file.blocks() * BLOCK_BYTES <= self.room_bytes;
        // Without the sync, a power cut could leave a whole index before missing data.
        if claim.file.metadata().is_ok_and(fits)
            && claim.file.sync_all().is_ok()
            && is_at(&claim.file, &claim.path)
        {
            mark_used(&claim.file);
            fs::rename(&claim.path, claim.path.with_extension("")).ok();
        }
        drop(claim);
        self.make_room();
    }

    /// Removes what killed runs have left, and then the images that were used longest ago.
    fn make_room(&self) {
        let mut images = Vec::new();
        let paths = list(&self.path).unwrap_or_default();
        for path in paths.into_iter().filter(|path| is_image(path)) {
            if path.extension().is_none() {
                images.extend(path.metadata().map(|file| (file, path)));
            } else if let Ok(file) = File::open(&path)
                && file.try_lock().is_ok()
            {
                let file = file.into();
                drop(Claim { file, path });
            }
        }
        images.sort_by_key(|(file, _)| Reverse(file.accessed().ok()));
        let mut used = 0;
        for (file, path) in images {
            used += file.blocks() * BLOCK_BYTES;
            if used > self.room_bytes {
                fs::remove_file(path).ok();
            }
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if is_at(&self.file, &self.path) {
            fs::remove_file(&self.path).ok();
        }
        self.file.unlock().ok();
    }
}

/// By the time of access, since that of modification must stay.
fn mark_used(file: &File) {
    file.set_times(FileTimes::new().set_accessed(SystemTime::now()))
        .ok();
}

fn is_at(file: &File, path: &Path) -> bool {
    let inode = |file: fs::Metadata| (file.dev(), file.ino());
    let (open, named) = (file.metadata().map(inode), path.metadata().map(inode));
    matches!((open, named), (Ok(open), Ok(named)) if open == named)
}
