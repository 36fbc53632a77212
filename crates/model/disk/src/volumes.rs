//! Many volumes of blocks on one medium, copied on write.
//!
//! A map gives the place of each block that has been written. A block that a checkpoint has is
//! never written again: its next write takes a new place, and the checkpoint keeps the old one. A
//! volume reads as its base where it has not been written, so a new disk costs nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;

use vtsim_undo::{Held, Number, UndoLog};

/// A power cut never tears one of these, as on a disk with sectors of 4 KiB.
pub const BLOCK_BYTES: u64 = BLOCK as u64;
pub const BLOCK: usize = 4096;

/// Where bytes are kept. Only what has been written is read.
pub trait Medium {
    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()>;

    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct VolumeId(usize);

/// With its number in that volume.
type Block = (VolumeId, u64);

#[derive(Clone, Copy, PartialEq)]
enum Place {
    /// It takes no room.
    Zeros,
    /// This block of the medium.
    Slot(u64),
}

pub struct Volumes<M> {
    medium: M,
    /// For each volume. A base has none itself, and is no longer written.
    bases: Vec<Option<VolumeId>>,
    places: BTreeMap<Block, Place>,
    undo: UndoLog<Block, Option<Place>>,
    /// How many the medium has, and how many of those are in `places`.
    slots: u64,
    current_slots: u64,
    free_slots: BTreeSet<u64>,
}

/// Cuts `length` bytes from `offset` at the blocks' ends. Each piece has its block's number, its
/// start in the block, and its place among the bytes.
fn pieces(offset: u64, length: usize) -> impl Iterator<Item = (u64, usize, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let start = usize::try_from(at % BLOCK_BYTES).ok()?;
        let range = done..length.min(done + BLOCK - start);
        done = range.end;
        (!range.is_empty()).then_some((at / BLOCK_BYTES, start, range))
    })
}

/// Adds a range of a request's bytes that the medium has at `offset`. Neighbours become one access.
fn add_extent(extents: &mut Vec<(u64, Range<usize>)>, offset: u64, range: Range<usize>) {
    match extents.last_mut() {
        Some((at, last)) if last.end == range.start && *at + last.len() as u64 == offset => {
            last.end = range.end;
        }
        _ => extents.push((offset, range)),
    }
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes == &[0; BLOCK][..bytes.len()]
}

fn blocks_of(volume: VolumeId) -> Range<Block> {
    (volume, 0)..(volume, u64::MAX)
}

impl<M: Medium> Volumes<M> {
    pub fn new(medium: M) -> Self {
        Self {
            medium,
            bases: Vec::new(),
            places: BTreeMap::new(),
            undo: UndoLog::default(),
            slots: 0,
            current_slots: 0,
            free_slots: BTreeSet::new(),
        }
    }

    /// With no base it starts as zeros.
    pub fn add(&mut self, base: Option<VolumeId>) -> VolumeId {
        self.bases.push(base);
        VolumeId(self.bases.len() - 1)
    }

    fn place_of(&self, (volume, number): Block) -> Place {
        let in_base = || self.places.get(&(self.bases[volume.0]?, number));
        let place = self.places.get(&(volume, number)).or_else(in_base);
        place.copied().unwrap_or(Place::Zeros)
    }

    pub fn read(&self, volume: VolumeId, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let mut extents = Vec::new();
        for (number, start, range) in pieces(offset, bytes.len()) {
            match self.place_of((volume, number)) {
                Place::Zeros => bytes[range].fill(0),
                Place::Slot(slot) => {
                    add_extent(&mut extents, slot * BLOCK_BYTES + start as u64, range);
                }
            }
        }
        let mut extents = extents.into_iter();
        extents.try_for_each(|(offset, range)| self.medium.read(offset, &mut bytes[range]))
    }

    pub fn write(&mut self, volume: VolumeId, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut extents = Vec::new();
        for (number, start, range) in pieces(offset, bytes.len()) {
            if range.len() < BLOCK {
                let mut whole = [0; BLOCK];
                self.read(volume, number * BLOCK_BYTES, &mut whole)?;
                whole[start..][..range.len()].copy_from_slice(&bytes[range]);
                self.write(volume, number * BLOCK_BYTES, &whole)?;
            } else if !is_zero(&bytes[range.clone()]) {
                let slot = self.own_slot((volume, number));
                add_extent(&mut extents, slot * BLOCK_BYTES, range);
            } else if self.place_of((volume, number)) != Place::Zeros {
                self.change((volume, number), Some(Place::Zeros));
            }
        }
        let mut extents = extents.into_iter();
        extents.try_for_each(|(offset, range)| self.medium.write(offset, &bytes[range]))
    }

    /// The volume is as it was when it was added.
    pub fn discard(&mut self, volume: VolumeId) {
        while let Some((&block, _)) = self.places.range(blocks_of(volume)).next() {
            self.change(block, None);
        }
    }

    /// The numbers of the volume's blocks that are not all zeros, in order.
    pub fn filled_blocks(&self, volume: VolumeId) -> Vec<u64> {
        let layers = self.bases[volume.0].into_iter().chain([volume]);
        let written = layers.flat_map(|layer| self.places.range(blocks_of(layer)));
        let numbers = BTreeSet::from_iter(written.map(|(&(_, number), _)| number));
        let is_filled = |&number: &u64| self.place_of((volume, number)) != Place::Zeros;
        numbers.into_iter().filter(is_filled).collect()
    }

    /// The block's slot, which no checkpoint and no other volume has. Its bytes may be any.
    fn own_slot(&mut self, block: Block) -> u64 {
        if let Some(&Place::Slot(slot)) = self.places.get(&block)
            && !self.undo.needs(&block)
        {
            return slot;
        }
        let slot = self.free_slots.pop_first().unwrap_or(self.slots);
        self.slots = self.slots.max(slot + 1);
        self.change(block, Some(Place::Slot(slot)));
        slot
    }

    fn change(&mut self, block: Block, place: Option<Place>) {
        let old = self.replace(block, place);
        match self.undo.needs(&block) {
            true => self.undo.note(block, || old),
            false => self.free(old),
        }
    }

    fn replace(&mut self, block: Block, place: Option<Place>) -> Option<Place> {
        let old = match place {
            Some(place) => self.places.insert(block, place),
            None => self.places.remove(&block),
        };
        let slots = |place| u64::from(matches!(place, Some(Place::Slot(_))));
        self.current_slots = self.current_slots + slots(place) - slots(old);
        old
    }

    fn free(&mut self, place: Option<Place>) {
        if let Some(Place::Slot(slot)) = place {
            self.free_slots.insert(slot);
        }
    }

    pub fn checkpoint(&mut self, number: Number) {
        self.undo.checkpoint(number);
    }

    pub fn rewind(&mut self, number: Number) {
        for (block, old) in self.undo.rewind(number) {
            let undone = self.replace(block, old);
            self.free(undone);
        }
    }

    pub fn forget(&mut self, number: Number) {
        for place in self.undo.forget(number) {
            self.free(place);
        }
    }

    pub fn held(&self) -> Held {
        let slots = self.slots - self.current_slots - self.free_slots.len() as u64;
        Held {
            memory_bytes: self.undo.memory_bytes(),
            file_bytes: slots * BLOCK_BYTES,
        }
    }
}
