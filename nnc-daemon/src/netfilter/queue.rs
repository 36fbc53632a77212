//! The netfilter queues in which frames wait. They never fail open.

use std::io::ErrorKind;
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result, ensure};
use nfq::{Message, Queue, Verdict};
use nix::sys::socket::{setsockopt, sockopt};

/// The kernel finds a frame for its verdict by walking one queue, so several keep the walks short.
pub const QUEUES: RangeInclusive<u16> = 4200..=4207;

/// Room for the copies of a broadcast to every node, many times over.
const SOCKET_BUFFER_BYTES: usize = 64 << 20;

/// Whatever its length, a queue of Linux 6.12 drops what comes after 65,536 frames, and tells nobody.
const MAX_WAITING: u64 = 60_000;

pub struct Queues {
    queue: Queue,
    taken: u64,
    /// How many frames have had a verdict.
    pub released: u64,
}

/// The bridge ports that a frame came in by and is going out by. With `br_netfilter`, the kernel
/// reports the bridge as the device, and the ports as the physical devices.
pub fn ports(frame: &Message) -> (u32, u32) {
    match frame.get_physindev() {
        0 => (frame.get_indev(), frame.get_outdev()),
        port => (port, frame.get_physoutdev()),
    }
}

impl Queues {
    pub fn open() -> Result<Self> {
        let mut queue = Queue::open()?;
        for number in QUEUES {
            queue
                .bind(number)
                .with_context(|| format!("cannot bind netfilter queue {number}"))?;
            // nfq learns a frame's length from what is cut off the copy.
            queue.set_copy_range(number, 1)?;
            queue.set_queue_max_len(number, u32::MAX)?;
        }
        queue.set_recv_enobufs(true)?;
        queue.set_nonblocking(true);
        setsockopt(&queue, sockopt::RcvBufForce, &SOCKET_BUFFER_BYTES)?;
        Ok(Self {
            queue,
            taken: 0,
            released: 0,
        })
    }

    /// Stops the kernel from splitting a large segment, so that the rule's count of frames is also
    /// the number of messages here.
    pub fn keep_offloaded_frames_whole(&mut self) -> Result<()> {
        self.queue.set_nonblocking(false);
        for number in QUEUES {
            self.queue.set_recv_gso(number, true)?;
        }
        self.queue.set_nonblocking(true);
        Ok(())
    }

    /// Whether no more frames should be left waiting.
    pub fn is_crowded(&self) -> bool {
        self.taken - self.released > MAX_WAITING / 2
    }

    pub fn next(&mut self) -> Result<Option<Message>> {
        ensure!(
            self.taken - self.released < MAX_WAITING,
            "{MAX_WAITING} frames were in flight, which is the limit; lower a rate, a latency or a queue"
        );
        loop {
            match self.queue.recv() {
                Ok(message) => {
                    self.taken += 1;
                    return Ok(Some(message));
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                // A verdict for a frame that went with its interface.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error).context("Dom0's netfilter queue lost frames"),
            }
        }
    }

    pub fn release(&mut self, mut frame: Message, verdict: Verdict) -> Result<()> {
        self.released += 1;
        frame.set_verdict(verdict);
        self.queue.verdict(frame).context("cannot release a frame")
    }
}

impl AsFd for Queues {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.queue.as_fd()
    }
}
