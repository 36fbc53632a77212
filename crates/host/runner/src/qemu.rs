//! A rig in QEMU.
//!
//! - [`launcher`] works out the command lines, and starts QEMU with them.
//! - [`boot`] brings the rig to time 0, by booting it or by restoring a [`saved`] one.
//! - [`process`] is the running QEMU. It carries a session's bytes over the [`hostlink`].

mod boot;
mod hostlink;
mod launcher;
mod process;
mod saved;

use std::path::Path;

use tempfile::TempDir;
use vtsim_protocol::daemon::BootFiles;
use vtsim_rig::Parts;
use vtsim_software::stage_dom0;

use crate::memory;
use crate::session::Session;
pub use launcher::{DOM0_ARGUMENTS, XEN_ARGUMENTS};
use launcher::{INITRAMFS, Launcher};
pub use process::Qemu;
use vtsim_results::RunError;

/// Starts the rig, and brings it to time 0. `work` has the `boot_files`, and is removed then.
/// The rig's console goes to `log`.
pub fn start(
    session: &mut Session,
    parts: &Parts,
    rig_id: &str,
    mut boot_files: Vec<BootFiles>,
    work: TempDir,
    log: &Path,
) -> Result<Qemu, RunError> {
    let options = session.options;
    let initramfs = work.path().join(INITRAMFS);
    stage_dom0(parts, &mut boot_files, &options.dom0, &initramfs)?;
    let launcher = Launcher::new(
        (options.machine, memory::frames_mib(options)?),
        session.plan,
        session.present,
        parts,
        work,
        log,
    )
    .map_err(RunError::io("prepare QEMU's files"))?;
    session.boot(boot_files, None)?;
    boot::to_time_zero(session, &launcher, rig_id, log)
}
