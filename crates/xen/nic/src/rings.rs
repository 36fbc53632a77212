//! One card's two rings, laid out as in Xen's `public/io/netif.h`.
//!
//! Every request is answered as soon as it is taken, so one counter for each ring is all the state.
//! The guest does not run meanwhile, but nothing here relies on that for safety.

use core::sync::atomic::Ordering::Relaxed;

use crate::checksum;
use crate::hypervisor::{Grant, Hypervisor, RingPage};
use crate::messages::{CardId, HEADER_BYTES};

const SLOTS: u32 = 256;
const PAGE_BYTES: usize = 4096;
/// The most that one frame may take, and that every backend must accept.
const MAX_SLOTS_PER_FRAME: u32 = 18;

/// As the protocol has it.
const MAX_HEADROOM: u32 = 0x7ff;

/// Places in a ring's page, in words.
const REQUESTS_MADE: usize = 0;
const REQUEST_EVENT: usize = 1;
const RESPONSES_MADE: usize = 2;
const RESPONSE_EVENT: usize = 3;
const FIRST_SLOT: usize = 16;
const SEND_SLOT_WORDS: usize = 3;
const RECEIVE_SLOT_WORDS: usize = 2;

const CHECKSUM_BLANK: u32 = 1;
const MORE_DATA: u32 = 4;
const EXTRA_INFO: u32 = 8;
const OKAY: u32 = 0;
const ERROR: u32 = 0xffff;

/// The guest has broken the protocol in a way that leaves no next request to go on from.
pub struct Broken;

struct Ring<'a> {
    page: &'a RingPage,
    slot_words: usize,
}

impl Ring<'_> {
    fn load(&self, word: usize) -> u32 {
        self.page.get(word).map_or(0, |word| word.load(Relaxed))
    }

    fn store(&self, word: usize, value: u32) {
        if let Some(word) = self.page.get(word) {
            word.store(value, Relaxed);
        }
    }

    fn slot(&self, counter: u32) -> usize {
        FIRST_SLOT + (counter % SLOTS) as usize * self.slot_words
    }

    fn requests_after(&self, taken: u32) -> Result<u32, Broken> {
        let count = self.load(REQUESTS_MADE).wrapping_sub(taken);
        (count <= SLOTS).then_some(count).ok_or(Broken)
    }

    /// Returns whether the guest has asked to be told of one of these responses.
    fn publish(&self, before: u32, after: u32) -> bool {
        self.store(RESPONSES_MADE, after);
        after.wrapping_sub(self.load(RESPONSE_EVENT)) < after.wrapping_sub(before)
    }
}

#[derive(Clone, Copy, Default)]
struct Piece {
    reference: u32,
    offset: u32,
    length: usize,
    id: u32,
}

/// What became of the next frame in the ring for sending.
pub enum Taken {
    /// It is at the front of the buffer, with this length.
    Frame(usize),
    /// The guest has been told that it was faulty.
    Refused,
    Nothing,
}

#[derive(Clone, Copy)]
pub struct Rings {
    card: CardId,
    sent: u32,
    received: u32,
    /// Where a frame starts in its first buffer.
    headroom: u32,
    /// The guest waits to hear of a response that has been made.
    owes_interrupt: bool,
}

impl Rings {
    /// How many frames can be in the ring for sending.
    pub const MAX_FRAMES: u32 = SLOTS;

    pub fn new(hypervisor: &impl Hypervisor, card: CardId) -> Result<Self, Broken> {
        let [send, receive] = open(hypervisor, card)?;
        Ok(Self {
            card,
            sent: send.load(RESPONSES_MADE),
            received: receive.load(RESPONSES_MADE),
            headroom: 0,
            owes_interrupt: false,
        })
    }

    pub fn set_headroom(&mut self, bytes: u32) {
        self.headroom = bytes.min(MAX_HEADROOM);
    }

    /// With nothing to take, it asks the guest to notify at its next frame.
    pub fn take(
        &mut self,
        hypervisor: &impl Hypervisor,
        buffer: &mut [u8],
    ) -> Result<Taken, Broken> {
        let [ring, _] = open(hypervisor, self.card)?;
        let waiting = ring.requests_after(self.sent)?;
        if waiting == 0 {
            ring.store(REQUEST_EVENT, self.sent.wrapping_add(1));
            return Ok(Taken::Nothing);
        }
        let mut pieces = [Piece::default(); MAX_SLOTS_PER_FRAME as usize];
        let (pieces, flags) = read_pieces(&ring, self.sent, waiting, &mut pieces)?;
        let frame = self.copy_in(hypervisor, pieces, buffer);
        let status = if frame.is_some() { OKAY } else { ERROR };
        let before = self.sent;
        for piece in pieces {
            ring.store(ring.slot(self.sent), piece.id | status << 16);
            self.sent = self.sent.wrapping_add(1);
        }
        self.owes_interrupt |= ring.publish(before, self.sent);
        Ok(frame.map_or(Taken::Refused, |frame| {
            if flags & CHECKSUM_BLANK != 0 {
                checksum::fill_in(frame);
            }
            Taken::Frame(frame.len())
        }))
    }

    /// The first request has the whole frame's length, and the others their own.
    fn copy_in<'a>(
        &self,
        hypervisor: &impl Hypervisor,
        pieces: &[Piece],
        buffer: &'a mut [u8],
    ) -> Option<&'a mut [u8]> {
        let (first, others) = pieces.split_first()?;
        let frame = buffer
            .get_mut(..first.length)
            .filter(|frame| frame.len() >= HEADER_BYTES)?;
        let in_others: usize = others.iter().map(|piece| piece.length).sum();
        let first = Piece {
            length: first.length.checked_sub(in_others)?,
            ..*first
        };
        let mut rest = &mut *frame;
        for piece in [&first].into_iter().chain(others) {
            let (bytes, later) = rest.split_at_mut_checked(piece.length)?;
            let grant = Grant {
                reference: piece.reference,
                offset: piece.offset,
            };
            hypervisor.read(self.card, grant, bytes).then_some(())?;
            rest = later;
        }
        Some(frame)
    }

    /// Returns whether the guest had buffers for it. If not, it is asked to notify when it has more.
    pub fn give(&mut self, hypervisor: &impl Hypervisor, frame: &[u8]) -> Result<bool, Broken> {
        let [_, ring] = open(hypervisor, self.card)?;
        let (buffers, mut offset) = (ring.requests_after(self.received)?, self.headroom);
        if (buffers as usize) < (offset as usize + frame.len()).div_ceil(PAGE_BYTES) {
            ring.store(REQUEST_EVENT, self.received.wrapping_add(buffers + 1));
            return Ok(false);
        }
        let before = self.received;
        let mut rest = frame;
        while !rest.is_empty() {
            let room = PAGE_BYTES.saturating_sub(offset as usize);
            let (piece, later) = rest.split_at_checked(room).unwrap_or((rest, &[]));
            let slot = ring.slot(self.received);
            let grant = Grant {
                reference: ring.load(slot + 1),
                offset,
            };
            let status = match hypervisor.write(self.card, grant, piece) {
                true => piece.len().try_into().unwrap_or(ERROR),
                false => ERROR,
            };
            let flags = if later.is_empty() { 0 } else { MORE_DATA };
            // The id stays where it is, with the offset beside it.
            ring.store(slot, ring.load(slot) & 0xffff | offset << 16);
            ring.store(slot + 1, flags | status << 16);
            self.received = self.received.wrapping_add(1);
            rest = later;
            offset = 0;
        }
        self.owes_interrupt |= ring.publish(before, self.received);
        Ok(true)
    }

    /// Call it after a batch of the two above.
    pub fn interrupt_if_owed(&mut self, hypervisor: &impl Hypervisor) {
        if core::mem::take(&mut self.owes_interrupt) {
            hypervisor.interrupt(self.card);
        }
    }
}

fn open(hypervisor: &impl Hypervisor, card: CardId) -> Result<[Ring<'_>; 2], Broken> {
    let [send, receive] = hypervisor.rings(card).ok_or(Broken)?;
    Ok([
        Ring {
            page: send,
            slot_words: SEND_SLOT_WORDS,
        },
        Ring {
            page: receive,
            slot_words: RECEIVE_SLOT_WORDS,
        },
    ])
}

/// The requests of the frame that starts at `counter`, and its flags.
fn read_pieces<'a>(
    ring: &Ring,
    counter: u32,
    waiting: u32,
    pieces: &'a mut [Piece],
) -> Result<(&'a [Piece], u32), Broken> {
    let mut frame_flags = None;
    for (index, piece) in (0..waiting).zip(pieces.iter_mut()) {
        let slot = ring.slot(counter.wrapping_add(index));
        let [reference, place, size] = [0, 1, 2].map(|word| ring.load(slot + word));
        let flags = place >> 16;
        *piece = Piece {
            reference,
            offset: place & 0xffff,
            length: (size >> 16) as usize,
            id: size & 0xffff,
        };
        let frame_flags = *frame_flags.get_or_insert(flags);
        // The card offers no feature that needs extra information.
        if flags & EXTRA_INFO != 0 {
            break;
        }
        if flags & MORE_DATA == 0 {
            return Ok((pieces.get(..=index as usize).ok_or(Broken)?, frame_flags));
        }
    }
    Err(Broken)
}
