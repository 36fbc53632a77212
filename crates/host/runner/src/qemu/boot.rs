//! Brings a rig in QEMU to time 0.
//!
//! An exact rig is saved at time 0, and a later run with the same boot starts from that copy.

use std::fs;
use std::path::Path;

use super::launcher::Launcher;
use super::process::Qemu;
use super::saved::{BootOutput, ROOM_VARIABLE, SavedRig};
use crate::session::{Phase, Session};
use vtsim_recorder::tell;
use vtsim_results::RigKind;
use vtsim_results::RunError;

/// The session must have its boot command waiting to be sent, and nothing else. The rig then stands
/// in the call that has said that it is ready.
pub fn to_time_zero(
    session: &mut Session,
    launcher: &Launcher,
    rig_id: &str,
    log: &Path,
) -> Result<Qemu, RunError> {
    let key = launcher.key(rig_id)?.with(session.outgoing());
    let saved = SavedRig::locate(&key.to_hex())?;
    let Some(saved) = saved.filter(|_| session.options.machine.kind == RigKind::Exact) else {
        return boot(session, launcher).map(|(qemu, _)| qemu);
    };
    if let Some(qemu) = restore(session, launcher, &saved, log)? {
        return Ok(qemu);
    }
    let (mut qemu, events) = boot(session, launcher)?;
    if qemu.resident_bytes() <= saved.room_bytes {
        save(&mut qemu, events, &saved, log)?;
    }
    Ok(qemu)
}

/// Also returns all that the daemon has sent.
fn boot(session: &mut Session, launcher: &Launcher) -> Result<(Qemu, Vec<u8>), RunError> {
    let mut qemu = launcher.start(session.plan.scenario.seed)?;
    let mut events = qemu.power_on(session)?;
    while session.phase() == Phase::Booting {
        events.extend(qemu.exchange(session)?);
    }
    Ok((qemu, events))
}

/// Restores the rig that an earlier run saved, and replays its boot to the session and the log.
/// Returns None if there is none, or if it is damaged.
fn restore(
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
        let mut qemu = launcher.start_for_restore()?;
        qemu.load(&state.file, state.offset)?;
        Ok((qemu, output.events))
    };
    match attempt() {
        Ok((qemu, events)) => {
            session.receive(&events)?;
            // The saved daemon has had the boot command, and its answers.
            session.outgoing().clear();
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

/// The rig goes on from the file too, whose pages then take none of its own memory.
fn save(qemu: &mut Qemu, events: Vec<u8>, saved: &SavedRig, log: &Path) -> Result<(), RunError> {
    let task = format!(
        "save the rig in {} (with {ROOM_VARIABLE}=0 none is saved)",
        saved.folder().display()
    );
    let console = fs::read(log).map_err(RunError::io(&task))?;
    let unfinished = (saved.begin(&BootOutput { events, console })).map_err(RunError::io(&task))?;
    qemu.save(unfinished.file.as_file(), unfinished.offset, &task)?;
    let state = saved.finish(unfinished).map_err(RunError::io(&task))?;
    qemu.load(&state.file, state.offset)
}
