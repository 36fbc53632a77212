//! A rig on the Xen of this machine, driven through the daemon's socket.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Instant;

use vtsim_protocol::daemon::{BootFiles, Command, DOM0_SOCKET, VERSION};

use crate::error::RunError;
use crate::session::{Phase, Session};
use crate::timeouts::POLL_PERIOD;

/// When this is dropped, the daemon ends the run and cleans up.
pub struct Dom0 {
    socket: UnixStream,
}

impl Dom0 {
    pub fn connect() -> Result<Self, RunError> {
        let socket = UnixStream::connect(DOM0_SOCKET).map_err(|error| {
            let needs = "--rig host needs root, vtsim's Xen and nnc-daemon";
            RunError::Failed(format!(
                "{needs}, but none answers at {DOM0_SOCKET}: {error}"
            ))
        })?;
        Ok(Self { socket })
    }

    /// Boots the nodes, and carries the session's bytes until it has finished.
    pub fn drive(
        mut self,
        session: &mut Session,
        boot_files: Vec<BootFiles>,
    ) -> Result<(), RunError> {
        session.send(&Command::Hello(VERSION))?;
        session.boot(boot_files)?;
        self.socket
            .set_read_timeout(Some(POLL_PERIOD))
            .map_err(RunError::io("wait for the daemon"))?;
        let mut buffer = vec![0; 1 << 20];
        while session.phase() != Phase::Finished {
            if session.phase() == Phase::Ready {
                session.start()?;
            }
            self.socket
                .write_all(&std::mem::take(session.outgoing()))
                .map_err(RunError::io("reach the daemon"))?;
            let began = Instant::now();
            let read = self.socket.read(&mut buffer);
            if let Some(hang) = session.check_after_wait(began.elapsed())? {
                return Err(failure(&hang));
            }
            match read.map_err(|error| error.kind()) {
                Err(ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Ok(0) | Err(_) => return Err(failure("nnc-daemon has died")),
                Ok(count) => session.receive(&buffer[..count])?,
            }
        }
        Ok(())
    }
}

fn failure(cause: &str) -> RunError {
    RunError::Failed(format!(
        "the rig failed: {cause}; see `journalctl -u nnc-daemon`"
    ))
}
