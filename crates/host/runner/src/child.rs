//! Child processes that end with vtctl: QEMU, the MPI relay and another simulator.

mod ffi;

use std::ffi::OsStr;
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::timeouts::POLL_PERIOD;
pub use ffi::end_with_parent;

/// How long a child that should end by itself is given to do so.
const EXIT_TIMEOUT: Duration = Duration::from_secs(5);

/// A child whose standard input is a socket to vtctl. Dropping this kills it.
///
/// A read or a write fails once it has waited for the timeout, or the run is interrupted.
pub struct SocketChild<'a> {
    child: Child,
    stream: BufReader<UnixStream>,
    interrupted: &'a AtomicBool,
    timeout: Duration,
}

/// A command whose process Linux kills when vtctl ends, however that happens.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    end_with_parent(&mut command, Signal::SIGKILL);
    command
}

impl<'a> SocketChild<'a> {
    pub fn start(
        mut command: Command,
        interrupted: &'a AtomicBool,
        timeout: Duration,
    ) -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_read_timeout(Some(POLL_PERIOD))?;
        ours.set_write_timeout(Some(POLL_PERIOD))?;
        let child = command.stdin(OwnedFd::from(theirs)).spawn()?;
        Ok(Self {
            child,
            stream: BufReader::new(ours),
            interrupted,
            timeout,
        })
    }

    pub fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }

    /// Returns None if it is still running after [`EXIT_TIMEOUT`].
    pub fn wait_for_exit(&mut self) -> Option<ExitStatus> {
        let began = Instant::now();
        while self.child.try_wait().ok()?.is_none() && began.elapsed() < EXIT_TIMEOUT {
            std::thread::sleep(Duration::from_millis(10));
        }
        self.child.try_wait().ok()?
    }

    fn retry(
        &mut self,
        mut attempt: impl FnMut(&mut BufReader<UnixStream>) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let mut waited = Duration::ZERO;
        while waited < self.timeout && !self.is_interrupted() {
            match attempt(&mut self.stream) {
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    waited += POLL_PERIOD
                }
                result => return result,
            }
        }
        Err(io::Error::new(
            ErrorKind::TimedOut,
            format!("no answer for {} s", waited.as_secs()),
        ))
    }
}

impl Read for SocketChild<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.retry(|stream| stream.read(buffer))
    }
}

impl Write for SocketChild<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.retry(|stream| stream.get_mut().write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for SocketChild<'_> {
    fn drop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            // If it leads a process group, this also kills the processes that it has started.
            killpg(
                Pid::from_raw(self.child.id().cast_signed()),
                Signal::SIGKILL,
            )
            .ok();
            self.child.kill().ok();
            self.child.wait().ok();
        }
    }
}
