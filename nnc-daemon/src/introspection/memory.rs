//! A node's kernel memory by its virtual addresses, through its own page tables.

use std::collections::BTreeMap;

use vtsim_channel::{ForeignFrames, SharedMemory};

pub const PAGE_BYTES: usize = 4096;
const PAGE_SHIFT: u32 = 12;
const INDEX_BITS: u32 = 9;
const PRESENT: u64 = 1;
const FRAME_MASK: u64 = (1 << 40) - 1;
/// Each is a mapping of its own, of which Linux gives a process some 65,000.
const MAX_PAGES: usize = 4096;

/// The upper half of the top page table.
pub const KERNEL_ROOTS: usize = 256;
pub type Roots = Box<[u64; KERNEL_ROOTS]>;

pub struct Memory {
    frames: ForeignFrames,
    roots: Roots,
    /// By their frames. Mapping is slow, and the same few are read again and again.
    pages: BTreeMap<u64, SharedMemory>,
}

impl Memory {
    pub fn new(frames: ForeignFrames, roots: Roots) -> Self {
        Self {
            frames,
            roots,
            pages: BTreeMap::new(),
        }
    }

    pub fn pages(&self) -> usize {
        self.pages.len()
    }

    pub fn read<const N: usize>(&mut self, mut address: u64) -> Option<[u8; N]> {
        let mut bytes = [0; N];
        let mut rest = &mut bytes[..];
        while !rest.is_empty() {
            let offset = usize::try_from(address % PAGE_BYTES as u64).ok()?;
            let piece;
            (piece, rest) = rest.split_at_mut(rest.len().min(PAGE_BYTES - offset));
            let frame = self.translate(address)?;
            self.read_frame(frame, offset, piece)?;
            address = address.wrapping_add(piece.len() as u64);
        }
        Some(bytes)
    }

    /// A paravirtual guest has no large pages.
    fn translate(&mut self, address: u64) -> Option<u64> {
        let index = |level: u32| {
            let index = (address >> (PAGE_SHIFT + level * INDEX_BITS)) % (1 << INDEX_BITS);
            usize::try_from(index).ok()
        };
        let frame_of =
            |entry: u64| (entry & PRESENT != 0).then_some((entry >> PAGE_SHIFT) & FRAME_MASK);
        let mut entry = self.roots[index(3)?.checked_sub(KERNEL_ROOTS)?].to_le_bytes();
        for level in [2, 1, 0] {
            let table = frame_of(u64::from_le_bytes(entry))?;
            self.read_frame(table, index(level)? * entry.len(), &mut entry)?;
        }
        frame_of(u64::from_le_bytes(entry))
    }

    fn read_frame(&mut self, frame: u64, offset: usize, out: &mut [u8]) -> Option<()> {
        if !self.pages.contains_key(&frame) {
            if self.pages.len() >= MAX_PAGES {
                self.pages.clear();
            }
            self.pages
                .insert(frame, self.frames.map_to_read(frame).ok()?);
        }
        self.pages.get(&frame)?.read_into(offset, out);
        Some(())
    }
}
