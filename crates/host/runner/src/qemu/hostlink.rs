//! The host's end of [`vtsim_protocol::hostlink`], and the orders that our QEMU takes while the
//! rig stands in a call.

use std::fs::File;
use std::io::{self, ErrorKind, PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsFd;
use std::path::Path;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use vtsim_channel::SharedMemory;
use vtsim_plan::VirtualTime;
use vtsim_protocol::hostlink::{
    CAPACITY, DATA_OFFSET, FURTHEST, KIND, MEMORY_BYTES, STORAGE, TO_HOST, TO_RIG,
};

use crate::memory::WATCH_PERIOD;

/// The file in QEMU's folder that [`Order::Save`] and [`Order::Load`] are for.
pub const STATE_FILE: &str = "state";

/// As in QEMU's `hw/misc/rig-link.c`. All but the first need the exact rig.
#[derive(Clone, Copy)]
pub enum Order {
    GoOn,
    /// These three come with a checkpoint's number.
    Checkpoint(u64),
    Rewind(u64),
    Forget(u64),
    /// These two come with an offset in the file.
    Save(u64),
    Load(u64),
}

/// What a wait for QEMU found.
pub enum Report {
    /// The rig stands still, at its start or in a call, and the last order has had this result.
    Standing(io::Result<()>),
    Silent,
    /// QEMU has ended.
    Closed,
}

pub enum Call {
    Messages(Vec<u8>),
    /// One of [`vtsim_protocol::storage`].
    Storage(Vec<u8>),
}

pub struct HostLink {
    memory: SharedMemory,
    reports: PipeReader,
    orders: PipeWriter,
    /// The memory that only checkpoints hold, as of the last report.
    pub checkpoint_bytes: u64,
    /// Whether a report has come since the last order.
    pub is_standing: bool,
}

impl HostLink {
    /// Creates the device's memory as `file`. Also returns QEMU's standard input and output.
    pub fn create(file: &Path) -> io::Result<(Self, PipeReader, PipeWriter)> {
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(true)
            .open(file)?;
        file.set_len(MEMORY_BYTES as u64)?;
        let ((input, orders), (reports, output)) = (io::pipe()?, io::pipe()?);
        let link = Self {
            memory: SharedMemory::map(&file, 0, MEMORY_BYTES)?,
            reports,
            orders,
            checkpoint_bytes: 0,
            is_standing: false,
        };
        Ok((link, input, output))
    }

    /// Waits [`WATCH_PERIOD`] at most.
    pub fn wait(&mut self) -> io::Result<Report> {
        let mut reports = [PollFd::new(self.reports.as_fd(), PollFlags::POLLIN)];
        let timeout = PollTimeout::try_from(WATCH_PERIOD).map_err(io::Error::other)?;
        match poll(&mut reports, timeout) {
            Ok(0) | Err(Errno::EINTR) => return Ok(Report::Silent),
            result => result?,
        };
        let mut words = [[0; 8]; 2];
        match self.reports.read_exact(words.as_flattened_mut()) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(Report::Closed),
            result => result?,
        }
        let [error, checkpoint_bytes] = words.map(u64::from_le_bytes);
        (self.checkpoint_bytes, self.is_standing) = (checkpoint_bytes, true);
        Ok(Report::Standing(match error {
            0 => Ok(()),
            _ => Err(io::Error::from_raw_os_error(
                error.try_into().map_err(io::Error::other)?,
            )),
        }))
    }

    /// The call that the rig has just made.
    pub fn call(&self) -> Call {
        let mut bytes = Vec::new();
        let length = CAPACITY.min(self.memory.load(TO_HOST) as usize);
        self.memory.read(TO_HOST + DATA_OFFSET, length, &mut bytes);
        match self.memory.load(KIND) {
            STORAGE => Call::Storage(bytes),
            _ => Call::Messages(bytes),
        }
    }

    /// As the last call of messages gave it.
    pub fn furthest(&self) -> VirtualTime {
        let mut nanos = [0; 8];
        self.memory.read_into(FURTHEST, &mut nanos);
        VirtualTime::from_nanos(u64::from_le_bytes(nanos))
    }

    /// Removes from `outgoing` as much as one answer carries, and lets the rig go on.
    pub fn answer(&mut self, outgoing: &mut Vec<u8>) -> io::Result<()> {
        let count = outgoing.len().min(CAPACITY);
        self.memory.write(TO_RIG + DATA_OFFSET, &outgoing[..count]);
        self.memory
            .store(TO_RIG, count.try_into().map_err(io::Error::other)?);
        outgoing.drain(..count);
        self.give(Order::GoOn)
    }

    /// The rig must be standing.
    pub fn give(&mut self, order: Order) -> io::Result<()> {
        self.is_standing = false;
        let words = match order {
            Order::GoOn => [0, 0],
            Order::Checkpoint(number) => [1, number],
            Order::Rewind(number) => [2, number],
            Order::Forget(number) => [3, number],
            Order::Save(offset) => [4, offset],
            Order::Load(offset) => [5, offset],
        };
        match (self.orders).write_all(words.map(u64::to_le_bytes).as_flattened()) {
            // QEMU has ended, which the next wait reports.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
            result => result,
        }
    }
}
