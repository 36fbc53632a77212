//! Interrupt moderation: a card holds its interrupt back while a burst of TCP goes on, so that the
//! guest can merge the segments. Any other frame ends the hold at once.

use nsx_abi::{Span, VirtualTime};

use crate::offload::Kind;

const MAX_HOLD: Span = Span::from_millis(1);
/// A quarter of the guest's ring.
const MAX_HELD_FRAMES: u32 = 64;

#[derive(Clone, Copy)]
pub struct Moderation {
    /// These two mean nothing while there are no `frames`.
    began: VirtualTime,
    ends: VirtualTime,
    frames: u32,
}

impl Moderation {
    pub const IDLE: Self = Self {
        began: VirtualTime::ZERO,
        ends: VirtualTime::ZERO,
        frames: 0,
    };

    pub fn is_holding(&self) -> bool {
        self.frames > 0
    }

    /// When the guest is interrupted, unless another frame comes first.
    pub fn deadline(&self) -> VirtualTime {
        match self.is_holding() {
            true => self.ends,
            false => VirtualTime::NEVER,
        }
    }

    /// A frame has gone into the guest's ring at `now`. The guest will wait `gap` for a next one.
    pub fn note(&mut self, kind: Kind, now: VirtualTime, gap: impl FnOnce() -> Span) {
        if kind != Kind::MidBurst {
            *self = Self::IDLE;
            return;
        }
        let began = if self.is_holding() { self.began } else { now };
        let (ends, frames) = ((now + gap()).min(began + MAX_HOLD), self.frames + 1);
        *self = match ends > now && frames < MAX_HELD_FRAMES {
            true => Self {
                began,
                ends,
                frames,
            },
            false => Self::IDLE,
        };
    }
}
