//! A run on the Xen of this machine, through the daemon's socket.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Instant;

use vtsim_protocol::daemon::{BootFiles, Command, DOM0_SOCKET, VERSION};

use super::{Session, WAIT};
use crate::error::RunError;

pub fn reach_daemon() -> Result<UnixStream, RunError> {
    UnixStream::connect(DOM0_SOCKET).map_err(|error| {
        let needs = "--rig host needs root, vtsim's Xen and nnc-daemon";
        RunError::Failed(format!(
            "{needs}, but none answers at {DOM0_SOCKET}: {error}"
        ))
    })
}

impl Session<'_> {
    /// The daemon ends the run and cleans up if the socket closes.
    pub(super) fn drive_host(
        &mut self,
        mut daemon: UnixStream,
        boot_files: Vec<BootFiles>,
    ) -> Result<(), RunError> {
        self.send(&Command::Hello(VERSION))?;
        self.send_boot(boot_files)?;
        daemon
            .set_read_timeout(Some(WAIT))
            .map_err(RunError::io("wait for the daemon"))?;
        let mut buffer = vec![0; 1 << 20];
        while !self.finished {
            if self.is_ready && !self.has_started {
                self.start()?;
            }
            daemon
                .write_all(&std::mem::take(&mut self.outgoing))
                .map_err(RunError::io("reach the daemon"))?;
            let began = Instant::now();
            let cause = match (daemon.read(&mut buffer), self.check_on(began)?) {
                (_, Some(cause)) => cause,
                (Err(error), None)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    continue;
                }
                (Ok(0) | Err(_), None) => "nnc-daemon has died".into(),
                (Ok(count), None) => {
                    self.take_call(&buffer[..count])?;
                    continue;
                }
            };
            return Err(RunError::Failed(format!(
                "the rig failed: {cause}; see `journalctl -u nnc-daemon`"
            )));
        }
        Ok(())
    }
}
