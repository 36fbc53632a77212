//! A rig that was saved in the middle of a session, for many others to go on from.

use std::fs::{self, File};
use std::path::Path;

use tempfile::TempDir;
use vtsim_protocol::daemon::Command;

use super::boot::{restore, with_monitor};
use super::launcher::Launcher;
use super::process::Qemu;
use crate::scratch::reopen;
use crate::session::Session;
use vtsim_results::RunError;

pub struct Snapshot {
    launcher: Launcher,
    /// A temporary file with no name.
    state: File,
    console: Vec<u8>,
}

impl Snapshot {
    /// `log` has the rig's console.
    pub fn take(
        session: &mut Session,
        launcher: Launcher,
        mut qemu: Qemu,
        log: &Path,
    ) -> Result<Self, RunError> {
        session.send(&Command::Save)?;
        qemu.exchange(session)?;
        qemu.close_monitor();
        let task = "save the rig in TMPDIR";
        let state = tempfile::tempfile().map_err(RunError::io(task))?;
        let console = with_monitor(session, &launcher, &mut qemu, task, |mut monitor| {
            monitor.await_stop()?;
            monitor.save(&state)?;
            fs::read(log)
        })?;
        Ok(Self {
            launcher,
            state,
            console,
        })
    }

    /// `work` is an empty folder. The rig's console goes on in `log`.
    pub fn restore(&self, session: &Session, work: TempDir, log: &Path) -> Result<Qemu, RunError> {
        fs::write(log, &self.console).map_err(RunError::writing(log))?;
        let state = reopen(&self.state).map_err(RunError::io("read the saved rig"))?;
        let launcher = self.launcher.for_another(work, log);
        let launcher = launcher.map_err(RunError::io("prepare QEMU's files"))?;
        restore(session, &launcher, &state)
    }
}
