//! Fixed tables and their indices. An index wraps rather than falls out of range.

use core::ops::{Index, IndexMut};

pub(crate) const MAX_CPUS: usize = 64;
pub(crate) const MAX_DOMAINS: usize = 1024;
pub const MAX_VCPUS: usize = 4096;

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
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..u16::MAX).take(MAX_DOMAINS).map(Self)
    }
}

/// One bit for each CPU.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CpuSet(pub u64);

impl CpuSet {
    fn bit(cpu: CpuId) -> u64 {
        1 << (usize::from(cpu.0) % MAX_CPUS)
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

pub(crate) struct Table<T, const N: usize>(pub [T; N]);

impl<T, const N: usize> Table<T, N> {
    pub fn find(&self, is_free: impl Fn(&T) -> bool) -> Option<u16> {
        self.0.iter().position(is_free)?.try_into().ok()
    }
}

macro_rules! indexes {
    ($slot:ident, $size:ident) => {
        impl<T> Index<$slot> for Table<T, $size> {
            type Output = T;

            fn index(&self, slot: $slot) -> &T {
                &self.0[usize::from(slot.0) % $size]
            }
        }

        impl<T> IndexMut<$slot> for Table<T, $size> {
            fn index_mut(&mut self, slot: $slot) -> &mut T {
                &mut self.0[usize::from(slot.0) % $size]
            }
        }
    };
}

indexes!(CpuId, MAX_CPUS);
indexes!(DomainSlot, MAX_DOMAINS);
indexes!(VcpuSlot, MAX_VCPUS);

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

    /// Puts `item` last, wherever it was before.
    pub fn push(&mut self, item: T) {
        self.remove(item);
        if let Some(place) = self.items.get_mut(self.len) {
            *place = item;
            self.len += 1;
        }
    }

    pub fn remove(&mut self, item: T) {
        let mut kept = 0;
        for index in 0..self.len.min(N) {
            if self.items[index] != item {
                self.items[kept % N] = self.items[index];
                kept += 1;
            }
        }
        self.len = kept;
    }
}
