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
use vtsim_protocol::hostlink::{
    CAPACITY, DATA_OFFSET, KIND, MEMORY_BYTES, STORAGE, TO_HOST, TO_RIG,
};

use crate::timeouts::POLL_MILLIS;

pub struct HostLink {
    memory: SharedMemory,
    doorbell: File,
}

/// What a wait at the doorbell found.
pub enum Doorbell {
    /// The rig stands still until [`HostLink::answer`].
    Call(Vec<u8>),
    /// The same, for a call of [`vtsim_protocol::storage`].
    StorageCall(Vec<u8>),
    Silent,
    /// QEMU has ended.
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

    /// Waits [`POLL_MILLIS`] at most.
    pub fn wait(&self) -> io::Result<Doorbell> {
        let mut doorbell = [PollFd::new(self.doorbell.as_fd(), PollFlags::POLLIN)];
        match poll(&mut doorbell, POLL_MILLIS) {
            Ok(0) | Err(Errno::EINTR) => return Ok(Doorbell::Silent),
            result => result?,
        };
        if doorbell[0].revents() != Some(PollFlags::POLLIN) {
            return Ok(Doorbell::Closed);
        }
        let mut bytes = Vec::new();
        let length = CAPACITY.min(self.memory.load(TO_HOST) as usize);
        self.memory.read(TO_HOST + DATA_OFFSET, length, &mut bytes);
        Ok(match self.memory.load(KIND) {
            STORAGE => Doorbell::StorageCall(bytes),
            _ => Doorbell::Call(bytes),
        })
    }

    /// Removes from `outgoing` as much as one answer carries, and lets the rig go on.
    pub fn answer(&mut self, outgoing: &mut Vec<u8>) -> io::Result<()> {
        let count = outgoing.len().min(CAPACITY);
        self.memory.write(TO_RIG + DATA_OFFSET, &outgoing[..count]);
        self.memory
            .store(TO_RIG, count.try_into().map_err(io::Error::other)?);
        outgoing.drain(..count);
        match self.doorbell.read_exact(&mut [0; 2]) {
            // QEMU has ended, which the next wait reports.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
            result => result,
        }
    }
}
