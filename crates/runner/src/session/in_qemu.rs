//! A run in QEMU, through the host link.
//!
//! An exact rig is saved at time 0, and even its first run starts from that copy. So the bytes of a
//! run do not depend on whether there was one.

use std::fs::{self, File};
use std::io;
use std::sync::atomic::Ordering;
use std::time::Instant;

use tempfile::TempDir;
use vtsim_protocol::daemon::{BootFiles, Command};
use vtsim_rig::Rig;
use vtsim_rig::terminal::tell;

use super::Session;
use crate::blueprint::{Blueprint, INITRAMFS};
use crate::error::RunError;
use crate::hostlink::Ring;
use crate::machine::RigKind;
use crate::memory;
use crate::monitor::Monitor;
use crate::qemu::Qemu;
use crate::saved::{ROOM_VARIABLE, Shelf};

/// A larger rig would take more disk than it is worth.
const MOST_SAVED_MIB: u64 = 12 << 10;
const BOOT_SEED: u64 = 0;

impl Session<'_> {
    pub(super) fn drive_qemu(
        &mut self,
        rig: &Rig,
        work: TempDir,
        mut boot_files: Vec<BootFiles>,
    ) -> Result<(), RunError> {
        rig.stage_dom0(
            &mut boot_files,
            &self.options.dom0,
            &work.path().join(INITRAMFS),
        )?;
        let blueprint = Blueprint::new(
            self.options.machine,
            self.plan,
            &self.present(),
            rig,
            Rig::qemu(&self.options.interrupted)?,
            work,
            &self.rig_log,
        )
        .map_err(RunError::io("prepare QEMU's files"))?;
        memory::check(blueprint.total_mib, self.options.machine.kind)?;
        self.send_boot(boot_files)?;
        let mut qemu = if self.options.machine.kind == RigKind::Exact
            && blueprint.total_mib <= MOST_SAVED_MIB
        {
            let key = blueprint.key()?.with(&self.outgoing);
            self.start_from_saved(
                &blueprint,
                &Shelf::open(&key.to_hex(), blueprint.work.path())?,
            )?
        } else {
            self.boot(&blueprint, self.plan.seed)?.0
        };
        drop(blueprint);
        self.start()?;
        while !self.finished {
            self.exchange(&mut qemu)?;
        }
        Ok(())
    }

    /// Also returns all that the daemon has said.
    fn boot(&mut self, blueprint: &Blueprint, seed: u64) -> Result<(Qemu, Vec<u8>), RunError> {
        let mut qemu = blueprint
            .start(seed, false)
            .map_err(RunError::io("start QEMU"))?;
        let mut messages = Vec::new();
        while !self.is_ready {
            messages.extend(self.exchange(&mut qemu)?);
        }
        Ok((qemu, messages))
    }

    fn start_from_saved(&mut self, blueprint: &Blueprint, shelf: &Shelf) -> Result<Qemu, RunError> {
        let log = self.rig_log.clone();
        if let Some(found) = shelf.find() {
            let restored =
                found
                    .map_err(RunError::io("read it"))
                    .and_then(|([messages, console], state)| {
                        fs::write(&log, console).map_err(RunError::writing(&log))?;
                        Ok((self.restore(blueprint, &state)?, messages))
                    });
            match restored {
                Ok((qemu, messages)) => {
                    self.outgoing.clear();
                    return self.take_call(&messages).map(|()| qemu);
                }
                Err(RunError::Failed(_)) => tell("vtctl: the saved rig is damaged; booting afresh"),
                Err(other) => return Err(other),
            }
            shelf.discard();
            fs::write(&log, "").map_err(RunError::writing(&log))?;
        }
        let (mut qemu, mut messages) = self.boot(blueprint, BOOT_SEED)?;
        self.send(&Command::Save)?;
        messages.extend(self.exchange(&mut qemu)?);
        let state = self.with_monitor(
            blueprint,
            &mut qemu,
            &format!(
                "save the rig in {} (with {ROOM_VARIABLE}=0 that is in TMPDIR)",
                shelf.folder().display()
            ),
            |mut monitor| {
                monitor.await_stop()?;
                shelf.put(&[messages, fs::read(&log)?], |file| monitor.save(file))
            },
        )?;
        drop(qemu);
        self.restore(blueprint, &state)
    }

    fn restore(&self, blueprint: &Blueprint, state: &File) -> Result<Qemu, RunError> {
        let mut qemu = blueprint
            .start(self.plan.seed, true)
            .map_err(RunError::io("start QEMU"))?;
        qemu.monitor = Some(self.with_monitor(
            blueprint,
            &mut qemu,
            "restore the rig",
            |monitor| monitor.restore(state),
        )?);
        Ok(qemu)
    }

    fn with_monitor<T>(
        &self,
        blueprint: &Blueprint,
        qemu: &mut Qemu,
        task: &str,
        work: impl FnOnce(Monitor) -> io::Result<T>,
    ) -> Result<T, RunError> {
        let is_interrupted = || self.options.interrupted.load(Ordering::Relaxed);
        let mut keep_waiting = || match is_interrupted() || qemu.has_ended() {
            true => Err(io::Error::other("QEMU ended")),
            false => Ok(()),
        };
        let result = Monitor::connect(blueprint.work.path(), &mut keep_waiting).and_then(work);
        result.map_err(|error| match is_interrupted() {
            true => RunError::Interrupted,
            false => qemu.failure(&format!("cannot {task}: {error}")),
        })
    }

    /// Waits for the rig's next call, and answers it. Returns what it brought.
    fn exchange(&mut self, qemu: &mut Qemu) -> Result<Vec<u8>, RunError> {
        loop {
            let began = Instant::now();
            let ring = qemu.link.wait().map_err(RunError::io("hear the rig"))?;
            let cause = match (ring, self.check_on(began)?) {
                (Ring::Closed, _) => format!("QEMU ended ({})", qemu.wait()),
                (Ring::Silence, _) if qemu.has_crashed() => "Xen or Dom0 crashed".into(),
                (_, Some(cause)) => cause,
                (Ring::Silence, None) => continue,
                (Ring::Call(bytes), None) => {
                    self.take_call(&bytes)?;
                    qemu.link
                        .answer(&mut self.outgoing)
                        .map_err(RunError::io("answer the rig"))?;
                    return Ok(bytes);
                }
            };
            return Err(qemu.failure(&cause));
        }
    }
}
