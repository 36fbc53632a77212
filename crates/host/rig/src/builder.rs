//! Finds each part where it is installed or cached, and builds it if it is in neither place.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use crate::cache::Cache;
use crate::debian::{Packages, Selection, Suite, VERSIONS};
use crate::error::BuildError;
use crate::files::copy_tree;
use crate::parts::{Folders, Parts};
use crate::progress::Progress;
use crate::recipes::{self, Recipe};
use crate::{installed, mpi};

/// The rig's steps: the download, and one for each of the [`Folders`] that is built.
const STEPS: usize = 7;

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
            return Ok(Parts::in_folder(&folder));
        }
        let cache = self.cache()?;
        let packages = rig_packages(&cache)?;
        let build = |number: usize, recipe: Recipe| {
            let task = format!("step {number} of {STEPS}: {}", recipe.task);
            recipe.build(&cache, &packages, &task)
        };
        Ok(Parts::in_folders(&Folders {
            userland: &build(2, recipes::USERLAND)?,
            programs: &build(3, recipes::PROGRAMS)?,
            xen: &build(4, recipes::XEN)?,
            busybox: &build(5, recipes::BUSYBOX)?,
            qemu: &build(6, recipes::QEMU)?,
            linux: &build(7, recipes::LINUX)?,
            packages: &packages.folder,
        }))
    }

    /// Debian's stock `vmlinuz`, with its modules where an installed one has them.
    pub fn debian_kernel(&self) -> Result<PathBuf, BuildError> {
        let task = "fetching Debian 13's kernel and its compiler (about 220 MB)";
        let (cache, recipe) = (self.cache()?, recipes::DEBIAN_KERNEL);
        let packages = Packages::fetch(&cache, Selection::StockKernel, task)?;
        Ok(recipe
            .build(&cache, &packages, recipe.task)?
            .join("vmlinuz"))
    }

    /// The program that talks MPI for vtctl. Only a run on several rigs needs it, and the host's
    /// Open MPI with it.
    pub fn relay(&self) -> Result<PathBuf, BuildError> {
        let folder = match installed::folder() {
            Some(folder) => folder,
            None => self.build_for_rig(&recipes::RELAY)?,
        };
        let relay = folder.join(mpi::RELAY);
        mpi::check_relay(&relay).map(|()| relay)
    }

    /// Writes the rig and a static vtctl under `prefix`. They run from there, wherever it is moved.
    pub fn export(&self, parts: &Parts, prefix: &Path) -> Result<(), BuildError> {
        let folder = prefix.join(installed::UNDER_PREFIX);
        parts.copy_to(&folder)?;
        let relay = self.build_for_rig(&recipes::RELAY)?;
        copy_tree(&relay.join(mpi::RELAY), &folder.join(mpi::RELAY))?;
        let vtctl = self.build_for_rig(&recipes::VTCTL)?;
        copy_tree(&vtctl.join("vtctl"), &prefix.join("bin/vtctl"))?;
        installed::write_stamp(&folder)
    }

    /// Writes into `folder` the Xen and the daemon for a machine that runs `suite`. Both must be of
    /// the same release of Xen as that machine's own tools.
    pub fn export_for_host(&self, suite: Suite, folder: &Path) -> Result<(), BuildError> {
        let cache = self.cache()?;
        let task = format!("fetching {suite}'s packages");
        let packages = Packages::fetch(&cache, Selection::Rig(suite), &task)?;
        for (recipe, name) in [
            (recipes::HOST_XEN, "xen"),
            (recipes::HOST_DAEMON, "nnc-daemon"),
        ] {
            let part = recipe.build(&cache, &packages, recipe.task)?;
            copy_tree(&part.join(name), &folder.join(name))?;
        }
        copy_tree(&packages.folder.join(VERSIONS), &folder.join(VERSIONS))
    }

    fn build_for_rig(&self, recipe: &Recipe) -> Result<PathBuf, BuildError> {
        let cache = self.cache()?;
        recipe.build(&cache, &rig_packages(&cache)?, recipe.task)
    }

    fn cache(&self) -> Result<Cache<'a>, BuildError> {
        Cache::open(self.interrupted.clone(), self.progress)
    }
}

fn rig_packages(cache: &Cache) -> Result<Packages, BuildError> {
    let task = format!("step 1 of {STEPS}: fetching Debian 13's packages (about 550 MB)");
    Packages::fetch(cache, Selection::Rig(Suite::Trixie), &task)
}
