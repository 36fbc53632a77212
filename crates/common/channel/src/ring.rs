//! A byte ring in shared memory, with counters that run freely and wrap, as Xen's rings do.

use crate::memory::SharedMemory;

/// Offsets into the memory. `size` is a power of two.
#[derive(Clone, Copy)]
pub struct Ring {
    pub data: usize,
    pub size: u32,
    pub consumed: usize,
    pub produced: usize,
}

impl Ring {
    /// The counters, and the bytes between them, which a hostile peer cannot put over `size`.
    fn state(&self, memory: &SharedMemory) -> (u32, u32, u32) {
        let (consumed, produced) = (memory.load(self.consumed), memory.load(self.produced));
        (
            consumed,
            produced,
            produced.wrapping_sub(consumed).min(self.size),
        )
    }

    /// Where `count` bytes from `counter` start, and how many come before the ring's end.
    fn locate(&self, counter: u32, count: u32) -> (usize, usize) {
        let start = counter % self.size;
        (
            self.data + start as usize,
            count.min(self.size - start) as usize,
        )
    }

    /// Appends all that is waiting to `out`, and returns how much that was.
    pub fn read(&self, memory: &SharedMemory, out: &mut Vec<u8>) -> u32 {
        let (consumed, _, count) = self.state(memory);
        let (start, first) = self.locate(consumed, count);
        memory.read(start, first, out);
        memory.read(self.data, count as usize - first, out);
        memory.store(self.consumed, consumed.wrapping_add(count));
        count
    }

    /// Writes as much as fits, and returns how much that was.
    pub fn write(&self, memory: &SharedMemory, bytes: &[u8]) -> usize {
        let (_, produced, used) = self.state(memory);
        let count = (self.size - used).min(bytes.len().try_into().unwrap_or(u32::MAX));
        let (start, first) = self.locate(produced, count);
        memory.write(start, &bytes[..first]);
        memory.write(self.data, &bytes[first..count as usize]);
        memory.store(self.produced, produced.wrapping_add(count));
        count as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RING: Ring = Ring {
        data: 8,
        size: 16,
        consumed: 0,
        produced: 4,
    };

    fn memory(consumed: u32, produced: u32) -> SharedMemory {
        let file = tempfile::tempfile().unwrap();
        file.set_len(24).unwrap();
        let memory = SharedMemory::map(&file, 0, 24).unwrap();
        memory.store(RING.consumed, consumed);
        memory.store(RING.produced, produced);
        memory
    }

    #[test]
    fn bytes_survive_the_end_of_the_ring_and_of_the_counters() {
        let sent: Vec<u8> = (0..200).collect();
        for piece in 1..20 {
            let memory = memory(u32::MAX - 40, u32::MAX - 40);
            let (mut rest, mut received) = (&sent[..], Vec::new());
            while !rest.is_empty() {
                rest = &rest[RING.write(&memory, &rest[..piece.min(rest.len())])..];
                RING.read(&memory, &mut received);
            }
            assert_eq!(received, sent);
        }
    }

    #[test]
    fn wild_counters_yield_one_ring_at_most() {
        let memory = memory(5, 3);
        assert_eq!(RING.write(&memory, b"x"), 0);
        assert_eq!(RING.read(&memory, &mut Vec::new()), RING.size);
    }
}
