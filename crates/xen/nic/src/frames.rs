//! The bytes of the frames that Xen has. A frame stays for as long as anything refers to it.

use crate::hypervisor::Hypervisor;
use crate::messages::FrameId;
use crate::offload::Kind;
use crate::pool::{Item, Link, Pool};

/// With the rest of a chunk, 2 KiB.
const CHUNK_BYTES: usize = 2035;
/// 16 GiB. Xen's free memory is the usual limit.
const MAX_BLOCKS: usize = 16_384;

/// A frame is a chain of these, and is known by the first.
#[derive(Clone, Copy)]
struct Chunk {
    next: Link,
    /// These three are the frame's. A chunk that does not start one has no references.
    references: u32,
    length: u32,
    kind: Kind,
    bytes: [u8; CHUNK_BYTES],
}

impl Item for Chunk {
    const EMPTY: Self = Self {
        next: Link::NONE,
        references: 0,
        length: 0,
        kind: Kind::Other,
        bytes: [0; CHUNK_BYTES],
    };

    fn next(&mut self) -> &mut Link {
        &mut self.next
    }
}

pub struct Frames<H: Hypervisor>(Pool<H, Chunk, MAX_BLOCKS>);

impl<H: Hypervisor> Frames<H> {
    pub const fn new() -> Self {
        Self(Pool::new())
    }

    /// The new frame has one reference.
    pub fn store(&mut self, hypervisor: &H, bytes: &[u8], kind: Kind) -> Option<FrameId> {
        let mut first = Link::NONE;
        for piece in bytes.chunks(CHUNK_BYTES).rev() {
            let Some((link, chunk)) = self.0.take(hypervisor) else {
                self.free(first);
                return None;
            };
            chunk.bytes.get_mut(..piece.len())?.copy_from_slice(piece);
            chunk.next = core::mem::replace(&mut first, link);
        }
        let chunk = self.0.get(first)?;
        chunk.length = bytes.len().try_into().ok()?;
        chunk.kind = kind;
        chunk.references = 1;
        Some(FrameId(first.0))
    }

    fn first_chunk(&mut self, frame: FrameId) -> Option<&mut Chunk> {
        self.0
            .get(Link(frame.0))
            .filter(|chunk| chunk.references > 0)
    }

    pub fn length(&mut self, frame: FrameId) -> Option<u32> {
        Some(self.first_chunk(frame)?.length)
    }

    pub fn kind(&mut self, frame: FrameId) -> Kind {
        self.first_chunk(frame)
            .map_or(Kind::Other, |chunk| chunk.kind)
    }

    /// How much memory it takes, in chunks.
    pub fn size(&mut self, frame: FrameId) -> usize {
        (self.length(frame).unwrap_or(0) as usize).div_ceil(CHUNK_BYTES)
    }

    /// Its first `most` bytes. If they are in several chunks, they are put together in `scratch`.
    pub fn bytes<'a>(
        &'a mut self,
        frame: FrameId,
        most: usize,
        scratch: &'a mut [u8],
    ) -> Option<&'a [u8]> {
        let length = most.min(self.length(frame)? as usize);
        let mut link = Link(frame.0);
        if length <= CHUNK_BYTES {
            return self.0.get(link)?.bytes.get(..length);
        }
        let whole = scratch.get_mut(..length)?;
        for piece in whole.chunks_mut(CHUNK_BYTES) {
            let chunk = self.0.get(link)?;
            piece.copy_from_slice(chunk.bytes.get(..piece.len())?);
            link = chunk.next;
        }
        Some(whole)
    }

    pub fn retain(&mut self, frame: FrameId) -> Option<()> {
        self.first_chunk(frame).map(|chunk| chunk.references += 1)
    }

    pub fn release(&mut self, frame: FrameId) -> Option<()> {
        let chunk = self.first_chunk(frame)?;
        chunk.references -= 1;
        if chunk.references == 0 {
            chunk.length = 0;
            self.free(Link(frame.0));
        }
        Some(())
    }

    fn free(&mut self, mut link: Link) {
        while let Some(next) = self.0.give_back(link) {
            link = next;
        }
    }
}
