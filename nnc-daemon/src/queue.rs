//! The netfilter queues in which frames wait. They never fail open.

use std::io::ErrorKind;
use std::ops::RangeInclusive;

use anyhow::{Context, Result};
use nfq::{Message, Queue, Verdict};
use nix::sys::socket::{setsockopt, sockopt};

use crate::descriptors::{Watch, open_queue};

/// The kernel finds a frame for its verdict by walking one queue, so several keep the walks short.
pub const QUEUES: RangeInclusive<u16> = 4200..=4207;

/// Room for the copies of a broadcast to every node, many times over.
const SOCKET_BUFFER_BYTES: usize = 64 << 20;

pub struct Queues {
    queue: Queue,
    pub watch: Watch,
    pub released: u64,
}

/// The bridge ports that a frame came in by and is going out by. A kernel that has `br_netfilter`
/// gives them apart, and the bridge itself in their place.
pub fn ports(frame: &Message) -> (u32, u32) {
    match frame.get_physindev() {
        0 => (frame.get_indev(), frame.get_outdev()),
        port => (port, frame.get_physoutdev()),
    }
}

impl Queues {
    pub fn open() -> Result<Self> {
        let (mut queue, socket) = open_queue()?;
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
        setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BUFFER_BYTES)?;
        let watch = Watch::new(socket)?;
        Ok(Self {
            queue,
            watch,
            released: 0,
        })
    }

    /// Then each frame that a rule counts is one message here.
    pub fn keep_offloaded_frames_whole(&mut self) -> Result<()> {
        self.queue.set_nonblocking(false);
        QUEUES
            .into_iter()
            .try_for_each(|number| self.queue.set_recv_gso(number, true))?;
        self.queue.set_nonblocking(true);
        Ok(())
    }

    pub fn next(&mut self) -> Result<Option<Message>> {
        loop {
            match self.queue.recv() {
                Ok(message) => return Ok(Some(message)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                // A verdict for a frame that went with its interface.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error).context("Dom0's netfilter queue lost frames"),
            }
        }
    }

    pub fn release(&mut self, frame: Option<Message>, verdict: Verdict) -> Result<()> {
        let Some(mut frame) = frame else {
            return Ok(());
        };
        self.released += 1;
        frame.set_verdict(verdict);
        self.queue.verdict(frame).context("cannot release a frame")
    }
}
