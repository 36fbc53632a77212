//! Keeps container images and root tars unpacked, so that their data need never be in memory, and a
//! second run need not read them.
//!
//! Each is one file in the cache's `folder`, named by its source's `identity`. It has the `data` of
//! all its files, an `index` of them, and a `trailer`. An archive always comes from that index, even
//! right after unpacking, so it is the same on every run.

mod data;
mod folder;
mod identity;
pub mod index;
mod trailer;

use std::collections::HashMap;
use std::env;
use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use serde::Serialize;
use serde::de::DeserializeOwned;
use vtsim_rig::AtPath;
use vtsim_rig::cache::{self, UNPACKED_IMAGES};

use crate::error::SoftwareError;
pub use data::DataFile;
use folder::Folder;
pub use folder::create_private;
use identity::Identity;
pub use index::Unpacked;
pub use trailer::key_of;

const ROOM_VARIABLE: &str = "VTSIM_IMAGES_GIB";
const DEFAULT_ROOM_GIB: u64 = 16;

pub struct Store {
    /// Without one, nothing outlasts the process.
    folder: Option<Folder>,
    /// By key, what this process has found or unpacked.
    open: Mutex<HashMap<String, Arc<File>>>,
}

impl Store {
    /// The one in the user's cache.
    pub fn of_user() -> Result<&'static Self, SoftwareError> {
        static STORE: OnceLock<Store> = OnceLock::new();
        let room_gib: u64 = match env::var(ROOM_VARIABLE) {
            Err(_) => DEFAULT_ROOM_GIB,
            Ok(text) => text.parse().map_err(|_| {
                SoftwareError::BadInput(format!("{ROOM_VARIABLE} is {text:?}, not a whole number"))
            })?,
        };
        // This crate's tests must leave the user's cache alone.
        let cache = cache::location().ok().filter(|_| !cfg!(test));
        Ok(STORE.get_or_init(|| Self::new(cache, room_gib.saturating_mul(1 << 30))))
    }

    pub fn new(cache: Option<PathBuf>, room_bytes: u64) -> Self {
        let folder = cache.filter(|_| room_bytes > 0).map(|cache| Folder {
            path: cache.join(UNPACKED_IMAGES),
            room_bytes,
        });
        Self {
            folder,
            open: Mutex::default(),
        }
    }

    /// What `unpack` made of `source`, now or earlier. `reader` names what it reads the source as.
    pub fn find_or_unpack<T: Serialize + DeserializeOwned>(
        &self,
        reader: &str,
        source: &Path,
        unpack: impl FnOnce(&mut DataFile) -> Result<Unpacked<T>, SoftwareError>,
    ) -> Result<Unpacked<T>, SoftwareError> {
        let identity = Identity::of(reader, source)?;
        if let Some(found) = self.find(&identity.key) {
            return Ok(found);
        }
        let folder = self.folder.as_ref().filter(|_| identity.is_lasting);
        let claimed = folder.and_then(|folder| Some((folder, folder.claim(&identity.key).ok()?)));
        // Another run may have unpacked it while this one waited.
        if let Some(found) = self.find(&identity.key) {
            return Ok(found);
        }
        let mut data = match &claimed {
            Some((folder, claim)) => DataFile::new(claim.file.clone(), &folder.path),
            None => DataFile::temporary()?,
        };
        identity.wait_until_changes_show();
        let unpacked = unpack(&mut data)?;
        if identity.is_lasting && Identity::of(reader, source)? != identity {
            return Err(SoftwareError::BadInput(format!(
                "{} changed while it was read",
                source.display()
            )));
        }
        let file = trailer::write(&identity.key, data, &unpacked)?;
        drop(unpacked);
        if let Some((folder, claim)) = claimed {
            folder.keep(claim);
        }
        let unpacked = trailer::read(&file).ok_or(ErrorKind::InvalidData);
        self.open_files().insert(identity.key, file);
        Ok(unpacked.at("read back what was unpacked from", source)?)
    }

    fn find<T: DeserializeOwned>(&self, key: &str) -> Option<Unpacked<T>> {
        let open = self.open_files().get(key).cloned();
        if let Some(found) = open.and_then(|file| trailer::read(&file)) {
            return Some(found);
        }
        let file = self.folder.as_ref()?.open(key).map(Arc::new)?;
        if !trailer::is_untouched(&file) || key_of(&file)? != key {
            return None;
        }
        let found = trailer::read(&file)?;
        self.open_files().insert(key.into(), file);
        Some(found)
    }

    fn open_files(&self) -> MutexGuard<'_, HashMap<String, Arc<File>>> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
