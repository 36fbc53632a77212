//! The running QEMU process.

use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Child;
use std::time::Instant;

use vtsim_rig::logs::tail;

use super::hostlink::{Doorbell, HostLink};
use crate::session::{Phase, Session};
use crate::storage::lock;
use vtsim_results::RunError;

/// Dropping this kills QEMU.
pub struct Qemu {
    link: HostLink,
    /// Only kept open, after a restore.
    monitor: Option<UnixStream>,
    child: Child,
    /// The rig's console.
    log: PathBuf,
}

impl Qemu {
    pub fn new(child: Child, link: HostLink, log: PathBuf) -> Self {
        Self {
            link,
            monitor: None,
            child,
            log,
        }
    }

    /// Holds the connection to the monitor for as long as QEMU runs.
    pub fn keep_open(&mut self, monitor: UnixStream) {
        self.monitor = Some(monitor);
    }

    /// QEMU takes only one connection at a time.
    pub fn close_monitor(&mut self) {
        self.monitor = None;
    }

    /// Carries the session's bytes for as long as its phase is [`Phase::Running`].
    pub fn run(&mut self, session: &mut Session) -> Result<(), RunError> {
        while session.phase() == Phase::Running {
            self.exchange(session)?;
        }
        Ok(())
    }

    /// Waits for the daemon's next call, gives its bytes to the session, and answers with the
    /// session's commands. Returns the call's bytes.
    pub fn exchange(&mut self, session: &mut Session) -> Result<Vec<u8>, RunError> {
        let bytes = self.next_call(session)?;
        session.receive(&bytes)?;
        self.link
            .answer(session.outgoing())
            .map_err(RunError::io("answer the rig"))?;
        Ok(bytes)
    }

    fn next_call(&mut self, session: &mut Session) -> Result<Vec<u8>, RunError> {
        loop {
            let began = Instant::now();
            let doorbell = self.link.wait().map_err(RunError::io("hear the rig"))?;
            let hang = session.check_after_wait(began.elapsed())?;
            let cause = match (doorbell, hang) {
                (Doorbell::Closed, _) => format!("QEMU ended ({})", self.exit_status()),
                (Doorbell::Silent, _) if self.has_crashed() => "Xen or Dom0 crashed".into(),
                (_, Some(hang)) => hang,
                (Doorbell::Silent, None) => continue,
                (Doorbell::StorageCall(call), None) => {
                    let mut answer = lock(session.storage).serve(&call)?;
                    self.link
                        .answer(&mut answer)
                        .map_err(RunError::io("answer the rig"))?;
                    session.note_progress();
                    continue;
                }
                (Doorbell::Call(bytes), None) => return Ok(bytes),
            };
            return Err(self.failure(&cause));
        }
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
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

    pub fn failure(&self, cause: &str) -> RunError {
        RunError::Failed(format!(
            "the rig failed: {cause}. The end of its console:\n{}",
            tail(&self.log)
        ))
    }
}

impl Drop for Qemu {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}
