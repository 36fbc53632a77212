//! Builds Xen, the kernel and the images from Debian's packages into the user's cache.
//!
//! Each part is keyed by a hash of its inputs, so a change rebuilds only the parts that it touches.
//! Nothing here needs root or a checkout.

mod archive;
mod cache;
mod debian;
mod doctor;
mod error;
mod images;
mod kernel;
mod key;
mod memory;
mod prebuilt;
mod programs;
mod qemu;
mod seal;
mod software;
mod sources;
mod step;
pub mod terminal;
mod xen;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use cache::Cache;
use error::AtPath;

pub use cache::location as cache_folder;
pub use doctor::{Finding, Problem, doctor};
pub use error::RigError;
pub use images::Dom0Extras;
pub use key::Key;
pub use memory::fit_nodes;

/// The built parts.
#[derive(Clone, Debug)]
pub struct Rig {
    pub xen: PathBuf,
    /// For Dom0 and the nodes alike.
    pub kernel: PathBuf,
    daemon: PathBuf,
    agent: PathBuf,
    /// Debian's Xen tools, BusyBox and nftables, unpacked.
    pub debian_root: PathBuf,
    static_busybox: PathBuf,
}

impl Rig {
    /// Builds whatever the cache lacks, with progress on stderr. Setting `interrupted` ends it.
    pub fn build(interrupted: &Arc<AtomicBool>) -> Result<Self, RigError> {
        if let Some(rig) = Self::installed() {
            return Ok(rig);
        }
        let cache = Cache::open(interrupted)?;
        Ok(Self {
            debian_root: debian::userland(&cache)?,
            static_busybox: debian::static_busybox(&cache)?,
            kernel: kernel::build(&cache)?,
            xen: xen::build(&cache)?,
            daemon: programs::daemon(&cache)?,
            agent: programs::agent(&cache)?,
        })
    }

    /// The machine's own QEMU, or else one that is fetched into the cache.
    pub fn qemu(interrupted: &Arc<AtomicBool>) -> Result<PathBuf, RigError> {
        match vtsim_plan::find_program(qemu::PROGRAM) {
            Some(program) => std::path::absolute(&program).at("resolve", &program),
            None => qemu::fetch(&Cache::open(interrupted)?),
        }
    }

    /// The program that talks MPI for vtctl. Only a run on several rigs needs it.
    pub fn build_relay(interrupted: &Arc<AtomicBool>) -> Result<PathBuf, RigError> {
        doctor::require_packages(doctor::MPI_PACKAGES)?;
        match Self::installed() {
            Some(rig) => Ok(rig.daemon.with_file_name(prebuilt::RELAY)),
            None => programs::relay(&Cache::open(interrupted)?),
        }
    }
}
