//! Brings a rig in QEMU to time 0.
//!
//! An exact rig is saved at time 0, and even its first run starts from that copy. So the bytes of a
//! run do not depend on whether there was one.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use vtsim_protocol::daemon::Command;

use super::launcher::Launcher;
use super::monitor::Monitor;
use super::process::Qemu;
use super::saved::{BootOutput, ROOM_VARIABLE, SavedRig};
use crate::session::{Phase, Session};
use vtsim_recorder::tell;
use vtsim_results::RigKind;
use vtsim_results::RunError;

/// A larger rig would take more disk than it is worth.
pub const MAX_SAVED_MIB: u64 = 12 << 10;
/// A rig that is to be saved boots with this seed, so that runs with any seed can share it.
const BOOT_SEED: u64 = 0;

/// The session must have its boot command waiting to be sent, and nothing else.
pub fn to_time_zero(
    session: &mut Session,
    launcher: &Launcher,
    rig_id: &str,
    log: &Path,
) -> Result<Qemu, RunError> {
    if session.options.machine.kind != RigKind::Exact || launcher.total_mib > MAX_SAVED_MIB {
        let (qemu, _) = boot(session, launcher, session.plan.scenario.seed)?;
        return Ok(qemu);
    }
    let key = launcher.key(rig_id)?.with(session.outgoing());
    let saved = SavedRig::locate(&key.to_hex(), launcher.work_folder())?;
    if let Some(qemu) = restore_earlier(session, launcher, &saved, log)? {
        return Ok(qemu);
    }
    let state = boot_and_save(session, launcher, &saved, log)?;
    restore(session, launcher, &state)
}

/// Also returns all that the daemon has sent.
fn boot(
    session: &mut Session,
    launcher: &Launcher,
    seed: u64,
) -> Result<(Qemu, Vec<u8>), RunError> {
    let mut qemu = launcher.start(seed).map_err(RunError::io("start QEMU"))?;
    let mut events = Vec::new();
    while session.phase() == Phase::Booting {
        events.extend(qemu.exchange(session)?);
    }
    Ok((qemu, events))
}

/// Restores the rig that an earlier run saved, and replays its boot to the session and the log.
/// Returns None if there is none, or if it is damaged.
fn restore_earlier(
    session: &mut Session,
    launcher: &Launcher,
    saved: &SavedRig,
    log: &Path,
) -> Result<Option<Qemu>, RunError> {
    let Some(found) = saved.read() else {
        return Ok(None);
    };
    let attempt = || {
        let (output, state) = found.map_err(RunError::io("read it"))?;
        fs::write(log, output.console).map_err(RunError::writing(log))?;
        Ok((restore(session, launcher, &state)?, output.events))
    };
    match attempt() {
        Ok((qemu, events)) => {
            // The saved daemon has already had the boot command.
            session.outgoing().clear();
            session.receive(&events)?;
            Ok(Some(qemu))
        }
        Err(RunError::Failed(_)) => {
            tell("vtctl: the saved rig is damaged; booting afresh");
            saved.discard();
            fs::write(log, "").map_err(RunError::writing(log))?;
            Ok(None)
        }
        Err(other) => Err(other),
    }
}

/// Returns the file with QEMU's state. The QEMU that booted has ended by then.
fn boot_and_save(
    session: &mut Session,
    launcher: &Launcher,
    saved: &SavedRig,
    log: &Path,
) -> Result<File, RunError> {
    let (mut qemu, mut events) = boot(session, launcher, BOOT_SEED)?;
    session.send(&Command::Save)?;
    events.extend(qemu.exchange(session)?);
    let task = format!(
        "save the rig in {} (with {ROOM_VARIABLE}=0 that is in TMPDIR)",
        saved.folder().display()
    );
    with_monitor(session, launcher, &mut qemu, &task, |mut monitor| {
        monitor.await_stop()?;
        let console = fs::read(log)?;
        saved.write(&BootOutput { events, console }, |file| monitor.save(file))
    })
}

pub fn restore(session: &Session, launcher: &Launcher, state: &File) -> Result<Qemu, RunError> {
    let mut qemu = launcher
        .start_for_restore(session.plan.scenario.seed)
        .map_err(RunError::io("start QEMU"))?;
    let connection = with_monitor(session, launcher, &mut qemu, "restore the rig", |monitor| {
        monitor.restore(state)
    })?;
    qemu.keep_open(connection);
    Ok(qemu)
}

/// The monitor gives up if QEMU ends or the run is interrupted. An error says "cannot `task`".
pub fn with_monitor<T>(
    session: &Session,
    launcher: &Launcher,
    qemu: &mut Qemu,
    task: &str,
    work: impl FnOnce(Monitor) -> io::Result<T>,
) -> Result<T, RunError> {
    let options = session.options;
    let mut keep_waiting = || match options.is_interrupted() || qemu.has_ended() {
        true => Err(io::Error::other("QEMU ended")),
        false => Ok(()),
    };
    let result = Monitor::connect(launcher.work_folder(), &mut keep_waiting).and_then(work);
    result.map_err(|error| match options.is_interrupted() {
        true => RunError::Interrupted,
        false => qemu.failure(&format!("cannot {task}: {error}")),
    })
}
