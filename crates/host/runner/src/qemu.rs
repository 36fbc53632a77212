//! A rig in QEMU.
//!
//! - [`launcher`] works out the command lines, and starts QEMU with them.
//! - [`boot`] brings the rig to time 0, by booting it or by restoring a [`saved`] one through
//!   QEMU's [`monitor`].
//! - [`process`] is the running QEMU. It carries a session's bytes over the [`hostlink`].

mod boot;
mod hostlink;
mod launcher;
mod monitor;
mod process;
mod saved;

use std::path::Path;

use tempfile::TempDir;
use vtsim_protocol::daemon::BootFiles;
use vtsim_rig::{Parts, stage_dom0};

use crate::error::RunError;
use crate::memory;
use crate::session::{Phase, Session};
pub use launcher::{DOM0_ARGUMENTS, XEN_ARGUMENTS};
use launcher::{INITRAMFS, Launcher};

/// Starts the rig, and carries the session's bytes until it has finished. `work` has the
/// `boot_files`, and is removed once the rig is at time 0. The rig's console goes to `log`.
pub fn drive(
    session: &mut Session,
    parts: &Parts,
    rig_id: &str,
    mut boot_files: Vec<BootFiles>,
    work: TempDir,
    log: &Path,
) -> Result<(), RunError> {
    let options = session.options;
    let initramfs = work.path().join(INITRAMFS);
    stage_dom0(parts, &mut boot_files, &options.dom0, &initramfs)?;
    let launcher = Launcher::new(
        options.machine,
        session.plan,
        session.present,
        parts,
        work,
        log,
    )
    .map_err(RunError::io("prepare QEMU's files"))?;
    memory::check(launcher.total_mib, options.machine.kind)?;
    session.boot(boot_files, None)?;
    let mut qemu = boot::to_time_zero(session, &launcher, rig_id, log)?;
    drop(launcher);
    session.start()?;
    while session.phase() != Phase::Finished {
        qemu.exchange(session)?;
    }
    Ok(())
}
