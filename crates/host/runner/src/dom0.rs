//! A rig on the Xen of this machine, driven through the daemon's socket.

use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::panic::resume_unwind;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Instant;

use nix::poll::{PollFd, PollFlags, poll};
use vtsim_protocol::blocks::{read_block, write_block};
use vtsim_protocol::daemon::{BootFiles, Command, DOM0_SOCKET, VERSION};

use crate::session::{Phase, Session};
use crate::storage::{Storage, lock};
use crate::timeouts::{POLL_MILLIS, POLL_PERIOD};
use vtsim_results::RunError;

const SERVE: &str = "serve the nodes' disks";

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

    /// Boots the nodes, and carries the session's bytes until it has finished. `work` is a private folder.
    pub fn drive(
        self,
        session: &mut Session,
        boot_files: Vec<BootFiles>,
        work: &Path,
    ) -> Result<(), RunError> {
        let path = std::path::absolute(work.join("storage")).map_err(RunError::io(SERVE))?;
        let listener = UnixListener::bind(&path).map_err(RunError::io(SERVE))?;
        session.send(&Command::Hello(VERSION))?;
        session.boot(boot_files, Some(path.clone()))?;
        let (storage, is_over) = (session.storage, AtomicBool::new(false));
        // The daemon waits for each answer, and so may not be reading what this thread writes.
        thread::scope(|scope| {
            let server = scope.spawn(|| serve_storage(&listener, storage, &is_over));
            let ending = self.converse(session);
            is_over.store(true, Ordering::Relaxed);
            // If the daemon never came, the server still waits for it.
            UnixStream::connect(&path).ok();
            let served = server.join().unwrap_or_else(|panic| resume_unwind(panic));
            served.and(ending)
        })
    }

    fn converse(mut self, session: &mut Session) -> Result<(), RunError> {
        self.socket
            .set_read_timeout(Some(POLL_PERIOD))
            .map_err(RunError::io("wait for the daemon"))?;
        let mut buffer = vec![0; 1 << 20];
        while session.phase() != Phase::Finished {
            if session.phase() == Phase::Ready {
                session.start(false)?;
            }
            session.serve_callers_without_checkpoints("a Xen host keeps no checkpoints")?;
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

/// It ends when the daemon has gone, or the run `is_over`.
fn serve_storage(
    listener: &UnixListener,
    storage: &Mutex<Storage>,
    is_over: &AtomicBool,
) -> Result<(), RunError> {
    let (socket, _) = listener.accept().map_err(RunError::io(SERVE))?;
    while !is_over.load(Ordering::Relaxed) {
        let mut readable = [PollFd::new(socket.as_fd(), PollFlags::POLLIN)];
        if poll(&mut readable, POLL_MILLIS) != Ok(1) {
            continue;
        }
        let Ok(call) = read_block(&socket) else {
            break;
        };
        let answer = lock(storage).serve(&call)?;
        // If the daemon has died, the other thread says so.
        write_block(&socket, &answer).ok();
    }
    Ok(())
}

fn failure(cause: &str) -> RunError {
    RunError::Failed(format!(
        "the rig failed: {cause}; see `journalctl -u nnc-daemon`"
    ))
}
