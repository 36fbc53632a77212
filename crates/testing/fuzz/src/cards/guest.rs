//! A guest's memory, and a driver for its card that does as Linux's netfront does.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use vtsim_nic::{Grant, RingPage};

const PAGE_BYTES: usize = 4096;
const SLOTS: u32 = 256;
/// One page for each slot of each ring.
const GRANTS: u32 = 2 * SLOTS;

pub const SEND: usize = 0;
pub const RECEIVE: usize = 1;
/// Places in a ring, in words.
pub const REQUESTS_MADE: usize = 0;
const RESPONSES_MADE: usize = 2;
#[cfg(test)]
pub const RESPONSE_EVENT: usize = 3;
#[cfg(test)]
pub const GAP: usize = 4;
const FIRST_SLOT: usize = 16;

pub const CHECKSUM_BLANK: u32 = 1;
const MORE_DATA: u32 = 4;
const EXTRA_INFO: u32 = 8;
const SEGMENT_SIZE: u32 = 1;

pub struct Guest {
    pub rings: Box<[RingPage; 2]>,
    pages: RefCell<BTreeMap<u32, Vec<u8>>>,
    /// How many responses of the ring for receiving it has read.
    read: Cell<u32>,
}

impl Default for Guest {
    fn default() -> Self {
        Self {
            rings: Box::new([const { [const { AtomicU32::new(0) }; 1024] }; 2]),
            pages: RefCell::default(),
            read: Cell::new(0),
        }
    }
}

impl Guest {
    pub fn load(&self, ring: usize, word: usize) -> u32 {
        self.rings[ring][word].load(Relaxed)
    }

    pub fn store(&self, ring: usize, word: usize, value: u32) {
        self.rings[ring][word].store(value, Relaxed);
    }

    /// Returns false, as Xen does, unless all of it is within a granted page.
    pub fn access(&self, grant: Grant, length: usize, work: impl FnOnce(&mut [u8])) -> bool {
        let mut pages = self.pages.borrow_mut();
        let range: Range<usize> = grant.offset as usize..grant.offset as usize + length;
        let is_granted = grant.reference < GRANTS && range.end <= PAGE_BYTES;
        if is_granted {
            let page = pages.entry(grant.reference);
            work(&mut page.or_insert_with(|| vec![0; PAGE_BYTES])[range]);
        }
        is_granted
    }

    /// Fills the next slot with the words for its index.
    fn request<const N: usize>(&self, ring: usize, words: impl FnOnce(u32) -> [u32; N]) {
        let counter = self.load(ring, REQUESTS_MADE);
        let index = counter % SLOTS;
        for (offset, word) in words(index).into_iter().enumerate() {
            self.store(ring, FIRST_SLOT + index as usize * N + offset, word);
        }
        self.store(ring, REQUESTS_MADE, counter.wrapping_add(1));
    }

    pub fn send(&self, frame: &[u8], flags: u32) {
        self.send_packet(frame, flags, None);
    }

    /// With a `segment_size`, the card is to cut it into frames.
    pub fn send_packet(&self, frame: &[u8], flags: u32, mut segment_size: Option<u16>) {
        let pieces = frame.chunks(PAGE_BYTES);
        let last = pieces.len() - 1;
        for (number, piece) in pieces.enumerate() {
            let length = if number == 0 { frame } else { piece }.len();
            let length = u32::try_from(length).expect("a frame is short");
            let more = if number < last { MORE_DATA } else { 0 };
            let flags = flags | more | segment_size.map_or(0, |_| EXTRA_INFO);
            self.request(SEND, |reference| {
                let grant = Grant {
                    reference,
                    offset: 0,
                };
                self.access(grant, piece.len(), |page| page.copy_from_slice(piece));
                [reference, flags << 16, reference | length << 16]
            });
            if let Some(size) = segment_size.take() {
                self.request(SEND, |_| [SEGMENT_SIZE | u32::from(size) << 16, 0, 0]);
            }
        }
    }

    /// Posts as many buffers as there is room for, up to `most`.
    pub fn post(&self, most: u32) {
        let posted = self.load(RECEIVE, REQUESTS_MADE);
        let room = SLOTS.saturating_sub(posted.wrapping_sub(self.read.get()));
        for _ in 0..most.min(room) {
            self.request(RECEIVE, |index| [index, SLOTS + index]);
        }
    }

    pub fn receive(&self) -> Vec<Vec<u8>> {
        let (mut frames, mut frame) = (Vec::new(), Vec::new());
        while self.read.get() != self.load(RECEIVE, RESPONSES_MADE) {
            let index = self.read.replace(self.read.get() + 1) % SLOTS;
            let [id, status] =
                [0, 1].map(|word| self.load(RECEIVE, FIRST_SLOT + index as usize * 2 + word));
            let grant = Grant {
                reference: SLOTS + (id & 0xffff),
                offset: id >> 16,
            };
            assert!(self.access(grant, (status >> 16) as usize, |bytes| {
                frame.extend(&*bytes)
            }));
            if status & MORE_DATA == 0 {
                frames.push(std::mem::take(&mut frame));
            }
        }
        frames
    }
}
