//! Finds each part where it is installed or cached, and builds it if it is in neither place.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use crate::cache::Cache;
use crate::error::{AtPath, BuildError};
use crate::parts::Parts;
use crate::progress::Progress;
use crate::{debian, installed, kernel, prerequisites, programs, qemu, xen};

pub struct Builder<'a> {
    interrupted: Arc<AtomicBool>,
    progress: &'a dyn Progress,
}

impl<'a> Builder<'a> {
    /// Setting `interrupted` ends a build.
    pub fn new(interrupted: Arc<AtomicBool>, progress: &'a dyn Progress) -> Self {
        Self {
            interrupted,
            progress,
        }
    }

    /// What every run needs.
    pub fn parts(&self) -> Result<Parts, BuildError> {
        if let Some(folder) = installed::folder() {
            return Ok(Parts::in_folder(folder));
        }
        let cache = self.cache()?;
        Ok(Parts {
            debian_root: debian::userland(&cache)?,
            static_busybox: debian::static_busybox(&cache)?,
            kernel: kernel::build(&cache)?,
            xen: xen::build(&cache)?,
            daemon: programs::daemon(&cache)?,
            agent: programs::agent(&cache)?,
        })
    }

    /// The machine's own QEMU, or else one that is fetched into the cache.
    pub fn qemu(&self) -> Result<PathBuf, BuildError> {
        match vtsim_plan::find_program(qemu::PROGRAM) {
            Some(program) => std::path::absolute(&program).at("resolve", &program),
            None => qemu::fetch(&self.cache()?),
        }
    }

    /// The program that talks MPI for vtctl. Only a run on several rigs needs it.
    pub fn relay(&self) -> Result<PathBuf, BuildError> {
        prerequisites::require(prerequisites::MPI_PACKAGES)?;
        match installed::folder() {
            Some(folder) => Ok(folder.join(installed::RELAY)),
            None => programs::relay(&self.cache()?),
        }
    }

    /// Copies `parts` and the relay into `folder`, to be installed.
    pub fn export(&self, parts: &Parts, folder: &Path) -> Result<(), BuildError> {
        let relay = self.relay()?;
        parts.copy_to(folder, &relay)?;
        installed::write_stamp(folder)
    }

    fn cache(&self) -> Result<Cache<'a>, BuildError> {
        Cache::open(self.interrupted.clone(), self.progress)
    }
}
