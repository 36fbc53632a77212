//! One card's two rings, laid out as in Xen's `public/io/netif.h`.
//!
//! Every request is answered as soon as it is taken, so one counter for each ring is all the state.
//! The guest does not run meanwhile, but nothing here relies on that for safety.

use core::sync::atomic::Ordering::Relaxed;

use nsx_abi::Span;

use crate::hypervisor::{Grant, Hypervisor, RingPage};
use crate::messages::{CardId, HEADER_BYTES};
use crate::offload::{self, Kind};

const SLOTS: u32 = 256;
const PAGE_BYTES: usize = 4096;
/// No packet of 64 KiB lies in more pages.
const MAX_PIECES: usize = 64;

/// As the protocol has it.
const MAX_HEADROOM: u32 = 0x7ff;

/// Places in a ring's page, in words.
const REQUESTS_MADE: usize = 0;
const REQUEST_EVENT: usize = 1;
const RESPONSES_MADE: usize = 2;
const RESPONSE_EVENT: usize = 3;
/// Our driver's own, in the ring for receiving: how many nanoseconds it will wait for more of a burst.
const GAP: usize = 4;
const FIRST_SLOT: usize = 16;
const SEND_SLOT_WORDS: usize = 3;
const RECEIVE_SLOT_WORDS: usize = 2;

const CHECKSUM_BLANK: u32 = 1;
const CHECKSUM_RIGHT: u32 = 1;
const MORE_DATA: u32 = 4;
const EXTRA_INFO: u32 = 8;
/// A kind of extra information, whose flags must be 0.
const SEGMENT_SIZE: u32 = 1;
const OKAY: u32 = 0;
/// The answer to extra information.
const NOTHING: u32 = 1;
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

#[derive(Clone, Copy)]
struct Piece {
    reference: u32,
    offset: u32,
    length: usize,
    id: u32,
}

/// Room for the requests of one packet.
pub struct Pieces([Piece; MAX_PIECES]);

impl Pieces {
    pub const EMPTY: Self = Self(
        [Piece {
            reference: 0,
            offset: 0,
            length: 0,
            id: 0,
        }; MAX_PIECES],
    );
}

/// What the guest has asked for with a packet.
struct Packet<'a> {
    pieces: &'a [Piece],
    needs_checksum: bool,
    segment_size: Option<usize>,
}

/// What became of the next packet in the ring for sending.
pub enum Taken<'a> {
    /// If it is to be cut into frames, it comes with how much data goes in each.
    Packet(&'a mut [u8], Option<usize>),
    /// The guest has been told that it was faulty.
    Refused,
    Nothing,
}

#[derive(Clone, Copy)]
pub struct Rings {
    card: CardId,
    sent: u32,
    received: u32,
    /// How many of those the guest can see.
    shown: u32,
    /// Where a frame starts in its first buffer.
    headroom: u32,
    /// The guest waits to hear of a response that has been made in the ring for sending.
    owes_for_sent: bool,
}

impl Rings {
    /// How many can be in the ring for sending.
    pub const MAX_PACKETS: u32 = SLOTS;

    pub fn new(hypervisor: &impl Hypervisor, card: CardId) -> Result<Self, Broken> {
        let [send, receive] = open(hypervisor, card)?;
        let received = receive.load(RESPONSES_MADE);
        Ok(Self {
            card,
            sent: send.load(RESPONSES_MADE),
            received,
            shown: received,
            headroom: 0,
            owes_for_sent: false,
        })
    }

    pub fn set_headroom(&mut self, bytes: u32) {
        self.headroom = bytes.min(MAX_HEADROOM);
    }

    /// With nothing to take, it asks the guest to notify at its next frame.
    pub fn take<'a>(
        &mut self,
        hypervisor: &impl Hypervisor,
        pieces: &mut Pieces,
        buffer: &'a mut [u8],
    ) -> Result<Taken<'a>, Broken> {
        let [ring, _] = open(hypervisor, self.card)?;
        let waiting = ring.requests_after(self.sent)?;
        if waiting == 0 {
            ring.store(REQUEST_EVENT, self.sent.wrapping_add(1));
            return Ok(Taken::Nothing);
        }
        let packet = read_packet(&ring, self.sent, waiting, pieces)?;
        let bytes = self.copy_in(hypervisor, packet.pieces, buffer);
        let status = if bytes.is_some() { OKAY } else { ERROR };
        let responses = packet.pieces.iter().map(|piece| piece.id | status << 16);
        let before = self.sent;
        for response in responses.chain(packet.segment_size.map(|_| NOTHING << 16)) {
            ring.store(ring.slot(self.sent), response);
            self.sent = self.sent.wrapping_add(1);
        }
        self.owes_for_sent |= ring.publish(before, self.sent);
        Ok(bytes.map_or(Taken::Refused, |bytes| {
            if packet.needs_checksum && packet.segment_size.is_none() {
                offload::fill_in_checksum(bytes);
            }
            Taken::Packet(bytes, packet.segment_size)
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
    pub fn give(
        &mut self,
        hypervisor: &impl Hypervisor,
        frame: &[u8],
        kind: Kind,
    ) -> Result<bool, Broken> {
        let [_, ring] = open(hypervisor, self.card)?;
        let (buffers, mut offset) = (ring.requests_after(self.received)?, self.headroom);
        if (buffers as usize) < (offset as usize + frame.len()).div_ceil(PAGE_BYTES) {
            ring.store(REQUEST_EVENT, self.received.wrapping_add(buffers + 1));
            return Ok(false);
        }
        let checked = if kind == Kind::Other {
            0
        } else {
            CHECKSUM_RIGHT
        };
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
            let flags = checked | if later.is_empty() { 0 } else { MORE_DATA };
            // The id stays where it is, with the offset beside it.
            ring.store(slot, ring.load(slot) & 0xffff | offset << 16);
            ring.store(slot + 1, flags | status << 16);
            self.received = self.received.wrapping_add(1);
            rest = later;
            offset = 0;
        }
        Ok(true)
    }

    pub fn gap(&self, hypervisor: &impl Hypervisor) -> Span {
        let nanos = open(hypervisor, self.card).map_or(0, |[_, ring]| ring.load(GAP));
        Span::from_nanos(nanos.into())
    }

    /// Call it after a batch of [`Rings::take`] and [`Rings::give`]. While the card `is_holding`, the
    /// guest cannot see what it has been given: one that polls would take a burst frame by frame.
    pub fn interrupt_if_owed(&mut self, hypervisor: &impl Hypervisor, is_holding: bool) {
        let for_received = !is_holding
            && self.shown != self.received
            && open(hypervisor, self.card).is_ok_and(|[_, ring]| {
                let before = core::mem::replace(&mut self.shown, self.received);
                ring.publish(before, self.received)
            });
        if core::mem::take(&mut self.owes_for_sent) || for_received {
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

/// The packet whose first request is at `counter`. Any extra information comes straight after that.
fn read_packet<'a>(
    ring: &Ring,
    counter: u32,
    waiting: u32,
    Pieces(pieces): &'a mut Pieces,
) -> Result<Packet<'a>, Broken> {
    let mut slots = (0..waiting).map(|index| ring.slot(counter.wrapping_add(index)));
    let (mut needs_checksum, mut segment_size) = (false, None);
    for (index, piece) in pieces.iter_mut().enumerate() {
        let slot = slots.next().ok_or(Broken)?;
        let [reference, place, size] = [0, 1, 2].map(|word| ring.load(slot + word));
        let flags = place >> 16;
        *piece = Piece {
            reference,
            offset: place & 0xffff,
            length: (size >> 16) as usize,
            id: size & 0xffff,
        };
        needs_checksum |= index == 0 && flags & CHECKSUM_BLANK != 0;
        if flags & EXTRA_INFO != 0 {
            let extra = ring.load(slots.next().ok_or(Broken)?);
            if index > 0 || extra & 0xffff != SEGMENT_SIZE {
                break;
            }
            segment_size = Some((extra >> 16) as usize);
        }
        if flags & MORE_DATA == 0 {
            return Ok(Packet {
                pieces: pieces.get(..=index).ok_or(Broken)?,
                needs_checksum,
                segment_size,
            });
        }
    }
    Err(Broken)
}
