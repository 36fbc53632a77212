//! What the cache holds, and emptying it.
//!
//! The user picks the cache's folder, so it may have other files too. Those are never listed or removed.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use crate::cache::{self, Cache, LOCK, PULLED_IMAGES, SAVED_RIGS, UNPACKED_IMAGES, WORK};
use crate::error::BuildError;
use crate::files::{list, remove_tree};
use crate::key::Key;
use crate::progress::Progress;
use crate::seal;

/// As `st_blocks` counts.
const BLOCK_BYTES: u64 = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ItemKind {
    /// Something that was downloaded or built.
    Part,
    SavedRig,
    /// A container image as its registry gave it.
    PulledImage,
    /// A container image or a root tar, ready for nodes.
    UnpackedImage,
    /// The build roots and the logs.
    Work,
}

#[derive(Debug)]
pub struct CacheItem {
    pub kind: ItemKind,
    pub path: PathBuf,
    /// The disk that it takes.
    pub bytes: u64,
}

/// In order of kind and name.
pub fn cache_items() -> Result<Vec<CacheItem>, BuildError> {
    items_in(&cache::location()?)
}

/// Waits for any build to end, and returns what it has removed.
pub fn clear_cache(
    interrupted: Arc<AtomicBool>,
    progress: &dyn Progress,
) -> Result<Vec<CacheItem>, BuildError> {
    let folder = cache::location()?;
    let has_builds = folder.join(LOCK).exists();
    let _lock = has_builds
        .then(|| Cache::open(interrupted, progress)?.lock())
        .transpose()?;
    let items = items_in(&folder)?;
    for item in &items {
        remove_tree(&item.path)?;
    }
    Ok(items)
}

fn items_in(folder: &Path) -> Result<Vec<CacheItem>, BuildError> {
    let list_if_any = |folder: &Path| match folder.exists() {
        true => list(folder),
        false => Ok(Vec::new()),
    };
    let parts = list_if_any(folder)?.into_iter().filter(|path| {
        let name = path.file_name().and_then(OsStr::to_str).unwrap_or_default();
        let key = name.rsplit_once('-').unwrap_or_default().1;
        Key::is_hex(key) && seal::is_on(path)
    });
    let saved = list_if_any(&folder.join(SAVED_RIGS))?;
    let saved = saved.into_iter().filter(|path| {
        let name = path.file_name().and_then(OsStr::to_str).unwrap_or_default();
        // A run that was killed while it saved leaves a temporary file.
        Key::is_hex(name) || name.starts_with(".tmp")
    });
    let images_in = |name| {
        let files = list_if_any(&folder.join(name));
        files.map(|files| files.into_iter().filter(|path| cache::is_image(path)))
    };
    let (pulled, unpacked) = (images_in(PULLED_IMAGES)?, images_in(UNPACKED_IMAGES)?);
    let work = Some(folder.join(WORK)).filter(|work| work.exists() && folder.join(LOCK).exists());
    let item = |kind, path: PathBuf| CacheItem {
        kind,
        bytes: disk_bytes(&path),
        path,
    };
    Ok(parts
        .map(|path| item(ItemKind::Part, path))
        .chain(saved.map(|path| item(ItemKind::SavedRig, path)))
        .chain(pulled.map(|path| item(ItemKind::PulledImage, path)))
        .chain(unpacked.map(|path| item(ItemKind::UnpackedImage, path)))
        .chain(work.map(|path| item(ItemKind::Work, path)))
        .collect())
}

fn disk_bytes(path: &Path) -> u64 {
    let walk = walkdir::WalkDir::new(path).follow_root_links(false);
    let files = walk.into_iter().flatten();
    let blocks = files.filter_map(|file| Some(fs::symlink_metadata(file.path()).ok()?.blocks()));
    blocks.sum::<u64>() * BLOCK_BYTES
}
