//! The agent's end of what a command writes to: a pipe or a terminal.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use anyhow::Result;
use nix::fcntl::{FcntlArg, FdFlag, OFlag, fcntl};
use nix::pty::{Winsize, openpty};
use nix::sys::termios::{OutputFlags, SetArg, tcgetattr, tcsetattr};
use vtsim_protocol::agent::Stream;

/// The most that a pipe holds unless its writer enlarges it. A terminal holds less.
const READ_BYTES: u64 = 64 << 10;
/// Room for this much is made at once, so that a line takes one read.
const USUAL_BYTES: usize = 4096;
const WINDOW: Winsize = Winsize {
    ws_row: 24,
    ws_col: 80,
    ws_xpixel: 0,
    ws_ypixel: 0,
};

#[derive(Clone, Copy, PartialEq)]
pub enum Device {
    Pipe,
    Terminal,
}

pub struct Output {
    pub stream: Stream,
    pub device: Device,
    reader: File,
    pub is_open: bool,
}

/// The agent's end, and the command's.
pub fn open_terminal() -> Result<(OwnedFd, OwnedFd)> {
    let terminal = openpty(&WINDOW, None)?;
    for end in [&terminal.master, &terminal.slave] {
        fcntl(end, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
    }
    Ok((terminal.master, terminal.slave))
}

/// It passes bytes on as they are, with no carriage returns added.
fn open_plain_terminal() -> Result<(OwnedFd, OwnedFd)> {
    let (master, slave) = open_terminal()?;
    let mut modes = tcgetattr(&slave)?;
    modes.output_flags.remove(OutputFlags::OPOST);
    tcsetattr(&slave, SetArg::TCSANOW, &modes)?;
    Ok((master, slave))
}

impl Output {
    /// Also returns the command's end.
    pub fn open(stream: Stream, device: Device) -> Result<(Self, OwnedFd)> {
        let (reader, writer) = match device {
            Device::Pipe => io::pipe().map(|(reader, writer)| (reader.into(), writer.into()))?,
            Device::Terminal => open_plain_terminal()?,
        };
        Ok((Self::of(stream, device, reader)?, writer))
    }

    /// The agent keeps it open for writing too, so that it never ends.
    pub fn of_named_pipe(stream: Stream, path: &str) -> Result<Self> {
        let pipe = File::options().read(true).write(true).open(path)?;
        Self::of(stream, Device::Pipe, pipe.into())
    }

    pub fn of(stream: Stream, device: Device, reader: OwnedFd) -> Result<Self> {
        fcntl(&reader, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        Ok(Self {
            stream,
            device,
            reader: reader.into(),
            is_open: true,
        })
    }

    /// What has been written by now, up to [`READ_BYTES`].
    pub fn read(&mut self) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(USUAL_BYTES);
        match (&self.reader).take(READ_BYTES).read_to_end(&mut bytes) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            // That is how a terminal says that its last writer has gone.
            Err(error) if error.raw_os_error() == Some(libc::EIO) => self.is_open = false,
            result => self.is_open = result? as u64 == READ_BYTES,
        }
        Ok(bytes)
    }

    /// How many reads empty it, whatever size it has now.
    pub fn reads_to_empty(&self) -> Result<u64> {
        if self.device == Device::Terminal {
            return Ok(1);
        }
        Ok(u64::try_from(fcntl(&self.reader, FcntlArg::F_GETPIPE_SZ)?)?.div_ceil(READ_BYTES))
    }
}

impl AsFd for Output {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.reader.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use nix::poll::{PollFd, PollFlags, poll};

    use super::*;

    #[test]
    fn bytes_come_unchanged_and_the_last_writer_closes_the_output() {
        for device in [Device::Pipe, Device::Terminal] {
            let (mut output, writer) = Output::open(Stream::Stdout, device).unwrap();
            assert_eq!((output.read().unwrap(), output.is_open), (vec![], true));
            File::from(writer).write_all(b"a\nb").unwrap();
            let mut bytes = Vec::new();
            // A child that another test is starting may hold the writer for a moment.
            while output.is_open {
                let mut descriptor = [PollFd::new(output.as_fd(), PollFlags::POLLIN)];
                assert_eq!(poll(&mut descriptor, 10_000_u16), Ok(1));
                bytes.extend(output.read().unwrap());
            }
            assert_eq!(bytes, b"a\nb");
        }
    }
}
