//! The host's end of [`vtsim_protocol::hostlink`].

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, poll};
use nix::unistd::pipe2;
use vtsim_channel::SharedMemory;
use vtsim_protocol::hostlink::{CAPACITY, DATA_OFFSET, MEMORY_BYTES, TO_HOST, TO_RIG};

pub const WAIT_MILLIS: u16 = 100;

pub struct HostLink {
    memory: SharedMemory,
    doorbell: File,
}

pub enum Ring {
    /// The rig stands still until [`HostLink::answer`].
    Call(Vec<u8>),
    Silence,
    Closed,
}

impl HostLink {
    /// Creates the device's memory as `file`. Also returns QEMU's end of the doorbell.
    pub fn create(file: &Path) -> io::Result<(Self, OwnedFd)> {
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(true)
            .open(file)?;
        file.set_len(MEMORY_BYTES as u64)?;
        let (reader, writer) = pipe2(OFlag::O_DIRECT | OFlag::O_CLOEXEC)?;
        // Rounded up to one page, which holds one packet.
        fcntl(&reader, FcntlArg::F_SETPIPE_SZ(1))?;
        let link = Self {
            memory: SharedMemory::map(&file, 0, MEMORY_BYTES)?,
            doorbell: reader.into(),
        };
        Ok((link, writer))
    }

    /// Waits [`WAIT_MILLIS`] at most.
    pub fn wait(&self) -> io::Result<Ring> {
        let mut doorbell = [PollFd::new(self.doorbell.as_fd(), PollFlags::POLLIN)];
        match poll(&mut doorbell, WAIT_MILLIS) {
            Ok(0) | Err(Errno::EINTR) => return Ok(Ring::Silence),
            result => result?,
        };
        if doorbell[0].revents() != Some(PollFlags::POLLIN) {
            return Ok(Ring::Closed);
        }
        let mut bytes = Vec::new();
        let length = CAPACITY.min(self.memory.load(TO_HOST) as usize);
        self.memory.read(TO_HOST + DATA_OFFSET, length, &mut bytes);
        Ok(Ring::Call(bytes))
    }

    /// Takes from `outgoing` as much as one answer carries.
    pub fn answer(&mut self, outgoing: &mut Vec<u8>) -> io::Result<()> {
        let count = outgoing.len().min(CAPACITY);
        self.memory.write(TO_RIG + DATA_OFFSET, &outgoing[..count]);
        self.memory
            .store(TO_RIG, count.try_into().map_err(io::Error::other)?);
        outgoing.drain(..count);
        match self.doorbell.read_exact(&mut [0; 2]) {
            // The next wait reports that.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
            result => result,
        }
    }
}
