//! Fixed tables and their indices.
//!
//! A slot from outside is looked up with [`Table::get`]. Indexing is for slots that have passed
//! that. It cannot panic, so should one be out of range after all, it gets a spare entry that
//! belongs to nobody.

use core::ops::{Index, IndexMut, Range};

pub(crate) const MAX_CPUS: usize = 64;
pub const NSX_MAX_DOMAINS: usize = 16_384;
pub const NSX_MAX_VCPUS: usize = 32_768;

/// Outside Xen the tables are smaller, so that a test can have its scheduler on the stack.
const SHRINKAGE: usize = if cfg!(target_os = "none") { 1 } else { 16 };
pub(crate) const MAX_DOMAINS: usize = NSX_MAX_DOMAINS / SHRINKAGE;
pub(crate) const MAX_VCPUS: usize = NSX_MAX_VCPUS / SHRINKAGE;

#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CpuId(pub u16);

#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DomainSlot(pub u16);

#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct VcpuSlot(pub u16);

impl DomainSlot {
    /// Out of range, and so no domain's.
    pub(crate) const NONE: Self = Self(u16::MAX);
}

/// One bit for each CPU.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CpuSet(pub u64);

impl CpuSet {
    /// No bit for a CPU that is out of range.
    fn bit(cpu: CpuId) -> u64 {
        1_u64.checked_shl(cpu.0.into()).unwrap_or(0)
    }

    pub fn contains(self, cpu: CpuId) -> bool {
        self.0 & Self::bit(cpu) != 0
    }

    pub(crate) fn set(&mut self, cpu: CpuId, member: bool) {
        self.0 = self.0 & !Self::bit(cpu) | if member { Self::bit(cpu) } else { 0 };
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = CpuId> {
        let mut rest = self.0;
        core::iter::from_fn(move || {
            let cpu = u16::try_from(rest.trailing_zeros())
                .ok()
                .filter(|_| rest != 0)?;
            rest &= rest - 1;
            Some(CpuId(cpu))
        })
    }
}

/// An index into a table of `N` entries.
pub(crate) trait Slot<const N: usize>: Copy {
    fn index(self) -> usize;
}

macro_rules! indexes {
    ($slot:ident, $size:ident) => {
        impl Slot<$size> for $slot {
            fn index(self) -> usize {
                self.0.into()
            }
        }
    };
}

indexes!(CpuId, MAX_CPUS);
indexes!(DomainSlot, MAX_DOMAINS);
indexes!(VcpuSlot, MAX_VCPUS);

pub(crate) struct Table<T, const N: usize> {
    entries: [T; N],
    spare: T,
}

impl<T: Copy, const N: usize> Table<T, N> {
    pub const fn filled_with(entry: T) -> Self {
        Self {
            entries: [entry; N],
            spare: entry,
        }
    }

    pub fn get(&self, slot: impl Slot<N>) -> Option<&T> {
        self.entries.get(slot.index())
    }
}

/// Hands out the least slot of a table that is free, without looking at all that are not.
pub(crate) struct Allocator {
    /// No slot below the first is free, and none from the second on has ever been taken.
    first_free: u16,
    end: u16,
}

impl Allocator {
    pub const UNUSED: Self = Self {
        first_free: 0,
        end: 0,
    };

    pub fn take<T, const N: usize>(
        &mut self,
        table: &Table<T, N>,
        is_free: impl Fn(&T) -> bool,
    ) -> Option<u16> {
        while !is_free(table.entries.get(usize::from(self.first_free))?) {
            self.first_free += 1;
        }
        self.end = self.end.max(self.first_free + 1);
        Some(self.first_free)
    }

    pub fn give_back(&mut self, slot: u16) {
        self.first_free = self.first_free.min(slot);
    }

    /// Every slot that is in use is among these.
    pub fn ever_taken(&self) -> Range<u16> {
        0..self.end
    }
}

impl<T, S: Slot<N>, const N: usize> Index<S> for Table<T, N> {
    type Output = T;

    fn index(&self, slot: S) -> &T {
        debug_assert!(slot.index() < N, "a slot is out of range");
        self.entries.get(slot.index()).unwrap_or(&self.spare)
    }
}

impl<T, S: Slot<N>, const N: usize> IndexMut<S> for Table<T, N> {
    fn index_mut(&mut self, slot: S) -> &mut T {
        debug_assert!(slot.index() < N, "a slot is out of range");
        self.entries
            .get_mut(slot.index())
            .unwrap_or(&mut self.spare)
    }
}

/// Distinct slots in order of arrival. `N` is the number of slots, so it never overflows.
pub(crate) struct Queue<T, const N: usize> {
    items: [T; N],
    len: usize,
}

impl<T: Copy + PartialEq, const N: usize> Queue<T, N> {
    pub const fn new(filler: T) -> Self {
        Self {
            items: [filler; N],
            len: 0,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = T> {
        self.items.iter().take(self.len).copied()
    }

    pub fn get(&self, index: usize) -> Option<T> {
        self.items.get(index).copied().filter(|_| index < self.len)
    }

    pub fn contains(&self, item: T) -> bool {
        self.items
            .get(..self.len)
            .is_some_and(|items| items.contains(&item))
    }

    /// Puts `item` last, wherever it was before.
    pub fn push(&mut self, item: T) {
        self.remove(item);
        debug_assert!(self.len < N, "a queue has more items than there are slots");
        if let Some(place) = self.items.get_mut(self.len) {
            *place = item;
            self.len += 1;
        }
    }

    pub fn remove(&mut self, item: T) {
        let mut kept = 0;
        for index in 0..self.len.min(N) {
            if self.items[index] != item {
                // `kept` is at most `index`. The remainder only shows the compiler that it fits.
                self.items[kept % N] = self.items[index];
                kept += 1;
            }
        }
        self.len = kept;
    }
}
