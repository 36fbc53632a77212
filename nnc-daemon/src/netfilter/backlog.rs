//! The frames that have arrived at a node which is slow to take them.
//!
//! Netback queues 512 KiB for a guest, and drops a frame each time that fills. So the daemon keeps
//! what would not fit. Nothing tells it when there is room, so it looks again at intervals.

use std::collections::VecDeque;

use nsx_abi::{Span, VirtualTime};
use vtsim_nic::QUEUE_FRAMES;

/// Netback takes a frame as long as it has less than this.
const NETBACK_BYTES: u64 = 512 << 10;
/// No guest takes that much in the first. The wait doubles while it takes nothing.
const MIN_WAIT: Span = Span::from_micros(100);
const MAX_WAIT: Span = Span::from_millis(10);

pub struct Backlog<Frame> {
    /// The lengths of the frames that netback was given and may still have, and their sum.
    released: VecDeque<u32>,
    released_bytes: u64,
    waiting: VecDeque<(Frame, u32)>,
    wait: Span,
    /// When to look again. Never, while no frame waits.
    pub due: VirtualTime,
}

impl<Frame> Backlog<Frame> {
    pub fn new() -> Self {
        Self {
            released: VecDeque::new(),
            released_bytes: 0,
            waiting: VecDeque::new(),
            wait: MIN_WAIT,
            due: VirtualTime::NEVER,
        }
    }

    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    pub fn is_full(&self) -> bool {
        self.waiting.len() >= QUEUE_FRAMES as usize
    }

    pub fn push(&mut self, frame: Frame, length: u32) {
        self.waiting.push_back((frame, length));
    }

    /// The next frame that netback has room for. If there may be none, and it is time to look,
    /// `untaken` is asked how many frames netback has.
    pub fn pop(&mut self, now: VirtualTime, untaken: impl FnOnce() -> u64) -> Option<Frame> {
        let &(_, length) = self.waiting.front()?;
        let may_look = self.due == VirtualTime::NEVER || self.due <= now;
        if self.released_bytes >= NETBACK_BYTES && may_look {
            let untaken = usize::try_from(untaken()).unwrap_or(usize::MAX);
            let taken = self.released.len().saturating_sub(untaken);
            self.released_bytes -= self.released.drain(..taken).map(u64::from).sum::<u64>();
            self.wait = match taken {
                0 => (self.wait + self.wait).min(MAX_WAIT),
                _ => MIN_WAIT,
            };
            self.due = now + self.wait;
        }
        if self.released_bytes >= NETBACK_BYTES {
            return None;
        }
        self.released.push_back(length);
        self.released_bytes += u64::from(length);
        if self.waiting.len() == 1 {
            self.due = VirtualTime::NEVER;
        }
        self.waiting.pop_front().map(|(frame, _)| frame)
    }

    pub fn into_frames(self) -> impl Iterator<Item = Frame> {
        self.waiting.into_iter().map(|(frame, _)| frame)
    }
}
