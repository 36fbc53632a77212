//! A program that runs beside vtctl, has a socket to it as its standard input, and ends with it.

use std::ffi::OsStr;
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::session::WAIT;

const LAST_WORDS: Duration = Duration::from_secs(5);

/// Reads and writes wait for as long as the patience lasts, or until there is an interrupt.
pub struct Companion<'a> {
    child: Child,
    stream: BufReader<UnixStream>,
    interrupted: &'a AtomicBool,
    patience: Duration,
}

pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("setpriv");
    command.args(["--pdeathsig", "KILL"]).arg(program);
    command
}

impl<'a> Companion<'a> {
    pub fn start(
        mut command: Command,
        interrupted: &'a AtomicBool,
        patience: Duration,
    ) -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_read_timeout(Some(WAIT))?;
        ours.set_write_timeout(Some(WAIT))?;
        let child = command.stdin(OwnedFd::from(theirs)).spawn()?;
        Ok(Self {
            child,
            stream: BufReader::new(ours),
            interrupted,
            patience,
        })
    }

    pub fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }

    /// Gives it a moment to end.
    pub fn status(&mut self) -> Option<ExitStatus> {
        let began = Instant::now();
        while self.child.try_wait().ok()?.is_none() && began.elapsed() < LAST_WORDS {
            std::thread::sleep(Duration::from_millis(10));
        }
        self.child.try_wait().ok()?
    }

    fn persist(
        &mut self,
        mut attempt: impl FnMut(&mut BufReader<UnixStream>) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let mut waited = Duration::ZERO;
        while waited < self.patience && !self.is_interrupted() {
            match attempt(&mut self.stream) {
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    waited += WAIT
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

impl Read for Companion<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.persist(|stream| stream.read(buffer))
    }
}

impl Write for Companion<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.persist(|stream| stream.get_mut().write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Companion<'_> {
    fn drop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            // If it leads a group, that has what it has started.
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
