//! The running QEMU process.
//!
//! Between any two calls of its functions the rig stands still, in a call of the daemon's that has
//! been received and not yet answered.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::{self, Child};
use std::time::{Duration, Instant};

use vtsim_plan::VirtualTime;
use vtsim_rig::logs::tail;
use vtsim_undo::{Held, Number, Rewind};

use super::hostlink::{Call, HostLink, Order, Report, STATE_FILE};
use crate::memory::{MemoryWatch, resident_bytes};
use crate::session::Session;
use crate::storage::lock;
use vtsim_results::RunError;

/// A rig that takes longer to its next call is not worth keeping.
const CALL_TIMEOUT: Duration = Duration::from_secs(5);

/// Dropping this kills QEMU.
pub struct Qemu {
    link: HostLink,
    child: Child,
    memory: MemoryWatch,
    /// Where it runs.
    folder: PathBuf,
    /// The rig's console.
    log: PathBuf,
}

impl Qemu {
    /// Waits until `child` stands before its first instruction.
    pub fn new(
        child: Child,
        link: HostLink,
        folder: PathBuf,
        log: PathBuf,
    ) -> Result<Self, RunError> {
        let mut qemu = Self {
            link,
            memory: MemoryWatch::new(child.id()),
            child,
            folder,
            log,
        };
        qemu.await_result("start QEMU").map(|()| qemu)
    }

    /// Lets the rig boot up to the daemon's first call, and returns that call's bytes.
    pub fn power_on(&mut self, session: &mut Session) -> Result<Vec<u8>, RunError> {
        (self.link.give(Order::GoOn)).map_err(RunError::io("start the rig"))?;
        self.receive(session)
    }

    /// Answers the daemon's call with the session's commands, and gives the session the bytes of its
    /// next. Returns those too.
    pub fn exchange(&mut self, session: &mut Session) -> Result<Vec<u8>, RunError> {
        self.link
            .answer(session.outgoing())
            .map_err(RunError::io("answer the rig"))?;
        self.receive(session)
    }

    fn receive(&mut self, session: &mut Session) -> Result<Vec<u8>, RunError> {
        loop {
            let began = Instant::now();
            let report = self.link.wait().map_err(RunError::io("hear the rig"))?;
            let hang = session.check_after_wait(began.elapsed())?;
            self.memory.check()?;
            let cause = match (report, hang) {
                (Report::Closed, _) => format!("QEMU ended ({})", self.exit_status()),
                (Report::Silent, _) if self.has_crashed() => "Xen or Dom0 crashed".into(),
                (_, Some(hang)) => hang,
                (Report::Silent, None) => continue,
                (Report::Standing(_), None) => match self.link.call() {
                    Call::Messages(bytes) => return session.receive(&bytes).map(|()| bytes),
                    Call::Storage(call) => {
                        let mut answer = lock(session.storage).serve(&call)?;
                        self.link
                            .answer(&mut answer)
                            .map_err(RunError::io("answer the rig"))?;
                        session.note_progress();
                        continue;
                    }
                },
            };
            return Err(self.failure(&cause));
        }
    }

    /// The virtual time that no clock had passed in the last exchange.
    pub fn furthest(&self) -> VirtualTime {
        self.link.furthest()
    }

    /// Lets the rig come to a stand after an exchange that was interrupted, so that it can go back
    /// to a checkpoint. Returns whether it has.
    pub fn await_call(&mut self) -> bool {
        let began = Instant::now();
        while !self.link.is_standing && began.elapsed() < CALL_TIMEOUT {
            if let Ok(Report::Closed) | Err(_) = self.link.wait() {
                break;
            }
        }
        self.link.is_standing
    }

    /// All the memory that it has, or 0 if it has ended.
    pub fn resident_bytes(&self) -> u64 {
        resident_bytes(self.child.id())
    }

    /// Whether the host has so little left that checkpoints should go.
    pub fn is_short_of_memory(&self) -> bool {
        self.memory.is_short
    }

    /// Writes the rig's state to `file`, from `offset` on. An error says "cannot `task`".
    pub fn save(&mut self, file: &File, offset: u64, task: &str) -> Result<(), RunError> {
        self.name_state(file).map_err(RunError::io(task))?;
        self.order(Order::Save(offset), task)
    }

    /// The rig then stands in the call in which it was saved. It works once, before any checkpoint.
    pub fn load(&mut self, file: &File, offset: u64) -> Result<(), RunError> {
        let task = "restore the rig";
        self.name_state(file).map_err(RunError::io(task))?;
        self.order(Order::Load(offset), task)
    }

    /// The file itself may have no name, or lose it at any time.
    fn name_state(&self, file: &File) -> io::Result<()> {
        let name = self.folder.join(STATE_FILE);
        fs::remove_file(&name).ok();
        symlink(
            format!("/proc/{}/fd/{}", process::id(), file.as_raw_fd()),
            name,
        )
    }

    fn order(&mut self, order: Order, task: &str) -> Result<(), RunError> {
        self.link.give(order).map_err(RunError::io(task))?;
        self.await_result(task)
    }

    fn await_result(&mut self, task: &str) -> Result<(), RunError> {
        let cause = loop {
            match self.link.wait().map_err(RunError::io(task))? {
                Report::Silent => {}
                Report::Standing(Ok(())) => return Ok(()),
                Report::Standing(Err(error)) => break error.to_string(),
                Report::Closed => break format!("QEMU ended ({})", self.exit_status()),
            }
        };
        Err(self.failure(&format!("cannot {task}: {cause}")))
    }

    /// After a crash Xen waits before it reboots, which takes long under QEMU. The console shows
    /// the crash sooner.
    fn has_crashed(&self) -> bool {
        let tail = tail(&self.log);
        [
            "Hardware Dom0 crashed",
            "Reboot in five seconds",
            "KVM internal error",
        ]
        .iter()
        .any(|sign| tail.contains(sign))
    }

    fn exit_status(&mut self) -> String {
        self.child
            .wait()
            .map_or_else(|error| error.to_string(), |status| status.to_string())
    }

    fn failure(&self, cause: &str) -> RunError {
        RunError::Failed(format!(
            "the rig failed: {cause}. The end of its console:\n{}",
            tail(&self.log)
        ))
    }
}

/// The rig sees nothing of a checkpoint. After a rewind it stands in the call in which that was taken.
impl Rewind for Qemu {
    type Error = RunError;

    fn checkpoint(&mut self, number: Number) -> Result<(), RunError> {
        self.order(Order::Checkpoint(number), "take a checkpoint")
    }

    fn rewind(&mut self, number: Number) -> Result<(), RunError> {
        self.order(Order::Rewind(number), "go back to a checkpoint")
    }

    fn forget(&mut self, number: Number) -> Result<(), RunError> {
        self.order(Order::Forget(number), "forget a checkpoint")
    }

    fn held(&self) -> Held {
        Held::in_memory(self.link.checkpoint_bytes)
    }
}

impl Drop for Qemu {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}
