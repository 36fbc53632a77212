//! First-in, first-out lists that share one pool.

use crate::hypervisor::Hypervisor;
use crate::pool::{Item, Link, Pool};

/// For each kind of list, enough to name each of 16 GiB of frames.
const MAX_BLOCKS: usize = 512;

#[derive(Clone, Copy)]
struct Entry<T> {
    value: Option<T>,
    next: Link,
}

impl<T: Copy + 'static> Item for Entry<T> {
    const EMPTY: Self = Self {
        value: None,
        next: Link::NONE,
    };

    fn next(&mut self) -> &mut Link {
        &mut self.next
    }
}

#[derive(Clone, Copy)]
pub struct Queue {
    first: Link,
    last: Link,
    pub length: u32,
}

impl Queue {
    pub const EMPTY: Self = Self {
        first: Link::NONE,
        last: Link::NONE,
        length: 0,
    };
}

pub struct Queues<H: Hypervisor, T: Copy + 'static>(Pool<H, Entry<T>, MAX_BLOCKS>);

impl<H: Hypervisor, T: Copy> Queues<H, T> {
    pub const fn new() -> Self {
        Self(Pool::new())
    }

    /// None if there is no memory for it.
    pub fn push(&mut self, hypervisor: &H, queue: &mut Queue, value: T) -> Option<()> {
        let (link, entry) = self.0.take(hypervisor)?;
        entry.value = Some(value);
        match queue.length {
            0 => queue.first = link,
            _ => self.0.get(queue.last)?.next = link,
        }
        queue.last = link;
        queue.length += 1;
        Some(())
    }

    pub fn first(&mut self, queue: &Queue) -> Option<T> {
        self.0.get(queue.first)?.value
    }

    pub fn pop(&mut self, queue: &mut Queue) -> Option<T> {
        let value = self.first(queue)?;
        queue.first = self.0.give_back(queue.first)?;
        queue.length -= 1;
        Some(value)
    }
}
