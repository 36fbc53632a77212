//! The QEMU process that is the rig. It ends when we do.

use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Child;

use vtsim_rig::terminal::tail;

use crate::error::RunError;
use crate::hostlink::HostLink;

pub struct Qemu {
    pub link: HostLink,
    pub monitor: Option<UnixStream>,
    child: Child,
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

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    /// Xen waits a while before it reboots, and under QEMU that while is long.
    pub fn has_crashed(&self) -> bool {
        let tail = tail(&self.log);
        [
            "Hardware Dom0 crashed",
            "Reboot in five seconds",
            "KVM internal error",
        ]
        .iter()
        .any(|sign| tail.contains(sign))
    }

    pub fn wait(&mut self) -> String {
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
