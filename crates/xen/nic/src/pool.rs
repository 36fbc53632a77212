//! Items of one size, in blocks that are taken from Xen as needed and never given back.

use crate::hypervisor::{BLOCK_BYTES, Hypervisor};

/// A place in a pool. 0 is nowhere, so that a pool and its lists start out as zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link(pub u32);

impl Link {
    pub const NONE: Self = Self(0);
}

pub trait Item: Copy + 'static {
    const EMPTY: Self;

    /// The pool chains its free items by this.
    fn next(&mut self) -> &mut Link;
}

pub struct Pool<H: Hypervisor, T: Item, const BLOCKS: usize> {
    blocks: [Option<H::Block<T>>; BLOCKS],
    /// How many items have ever been in use.
    made: u32,
    first_free: Link,
}

impl<H: Hypervisor, T: Item, const BLOCKS: usize> Pool<H, T, BLOCKS> {
    const PER_BLOCK: usize = BLOCK_BYTES / size_of::<T>();

    pub const fn new() -> Self {
        Self {
            blocks: [const { None }; BLOCKS],
            made: 0,
            first_free: Link::NONE,
        }
    }

    pub fn get(&mut self, link: Link) -> Option<&mut T> {
        let index = link.0.checked_sub(1)? as usize;
        let block = self.blocks.get_mut(index / Self::PER_BLOCK)?.as_mut()?;
        block.get_mut(index % Self::PER_BLOCK)
    }

    /// The item is as its last user left it, but linked to nothing.
    pub fn take(&mut self, hypervisor: &H) -> Option<(Link, &mut T)> {
        let mut link = self.first_free;
        if link == Link::NONE {
            let block = self.blocks.get_mut(self.made as usize / Self::PER_BLOCK)?;
            if block.is_none() {
                *block = Some(hypervisor.allocate(T::EMPTY)?);
            }
            self.made += 1;
            link = Link(self.made);
        }
        self.first_free = core::mem::replace(self.get(link)?.next(), Link::NONE);
        Some((link, self.get(link)?))
    }

    /// Returns what it was linked to.
    pub fn give_back(&mut self, link: Link) -> Option<Link> {
        let first_free = self.first_free;
        let next = core::mem::replace(self.get(link)?.next(), first_free);
        self.first_free = link;
        Some(next)
    }
}
