//! A disk's bytes, and what a power cut does to those that were not flushed.
//!
//! A write goes straight to the medium, and what it replaced goes to an undo log. A flush empties
//! the log. A power cut plays it backwards, for the blocks that are lost.

use std::collections::BTreeSet;
use std::io;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use vtsim_plan::OnCrash;

/// A power cut never tears one of these, as on a disk with sectors of 4 KiB.
pub const BLOCK_BYTES: u64 = 4096;

/// Where bytes are kept. What was never written reads as zeros.
pub trait Medium {
    fn read(&mut self, offset: u64, bytes: &mut [u8]) -> io::Result<()>;

    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()>;
}

/// A write since the last flush.
#[derive(Clone)]
struct Unflushed {
    offset: u64,
    length: u64,
    /// Where the undo log has the bytes that it replaced.
    undo_offset: u64,
}

pub struct Contents<M> {
    medium: M,
    undo_log: M,
    unflushed: Vec<Unflushed>,
    on_crash: OnCrash,
    random: ChaCha8Rng,
}

impl<M: Medium> Contents<M> {
    pub fn new(medium: M, undo_log: M, on_crash: OnCrash, seed: u64) -> Self {
        Self {
            medium,
            undo_log,
            unflushed: Vec::new(),
            on_crash,
            random: ChaCha8Rng::seed_from_u64(seed),
        }
    }

    /// The same bytes on the media that `copy` makes. Its power cuts draw from `seed`.
    pub fn branch(&self, copy: impl Fn(&M) -> io::Result<M>, seed: u64) -> io::Result<Self> {
        let (medium, undo_log) = (copy(&self.medium)?, copy(&self.undo_log)?);
        Ok(Self {
            unflushed: self.unflushed.clone(),
            ..Self::new(medium, undo_log, self.on_crash, seed)
        })
    }

    pub fn medium(&self) -> &M {
        &self.medium
    }

    pub fn read(&mut self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.medium.read(offset, bytes)
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if self.on_crash != OnCrash::Keep {
            let last = self.unflushed.last();
            let undo_offset = last.map_or(0, |last| last.undo_offset + last.length);
            let mut old = vec![0; bytes.len()];
            self.medium.read(offset, &mut old)?;
            self.undo_log.write(undo_offset, &old)?;
            self.unflushed.push(Unflushed {
                offset,
                length: bytes.len() as u64,
                undo_offset,
            });
        }
        self.medium.write(offset, bytes)
    }

    pub fn flush(&mut self) {
        self.unflushed.clear();
    }

    /// Afterwards each block is as the last flush or one of the later writes left it.
    pub fn cut_power(&mut self) -> io::Result<()> {
        // These stay as they are now, whatever becomes of earlier writes.
        let mut kept_blocks = BTreeSet::new();
        while let Some(write) = self.unflushed.pop() {
            // A write is lost, torn or kept, each as often as the others.
            let chance_to_keep = match self.on_crash {
                OnCrash::Tear => f64::from(self.random.random_range(0..=2_u8)) / 2.0,
                OnCrash::Lose | OnCrash::Keep => 0.0,
            };
            let end = write.offset + write.length;
            for block in write.offset / BLOCK_BYTES..end.div_ceil(BLOCK_BYTES) {
                if self.random.random_bool(chance_to_keep) {
                    kept_blocks.insert(block);
                } else if !kept_blocks.contains(&block) {
                    let from = write.offset.max(block * BLOCK_BYTES);
                    let length = end.min((block + 1) * BLOCK_BYTES) - from;
                    let mut old = vec![0; length.try_into().map_err(io::Error::other)?];
                    self.undo_log
                        .read(write.undo_offset + (from - write.offset), &mut old)?;
                    self.medium.write(from, &old)?;
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLOCK: usize = 4096;
    const BLOCKS: usize = 16;

    impl Medium for Vec<u8> {
        fn read(&mut self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
            let start = usize::try_from(offset).unwrap();
            bytes.copy_from_slice(&self[start..][..bytes.len()]);
            Ok(())
        }

        fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
            let start = usize::try_from(offset).unwrap();
            self.resize(self.len().max(start + bytes.len()), 0);
            self[start..][..bytes.len()].copy_from_slice(bytes);
            Ok(())
        }
    }

    /// Writes and flushes at random, and cuts the power. Returns the disk, and each state that it
    /// has had since the last flush.
    fn after_a_cut(on_crash: OnCrash, workload: u64, seed: u64) -> (Vec<u8>, Vec<Vec<u8>>) {
        let mut random = ChaCha8Rng::seed_from_u64(workload);
        let mut disk = Contents::new(vec![0; BLOCK * BLOCKS], Vec::new(), on_crash, seed);
        let mut states = vec![disk.medium().clone()];
        for fill in 1..=30 {
            if random.random_bool(0.1) {
                disk.flush();
                states.drain(..states.len() - 1);
            }
            let first = random.random_range(0..8 * BLOCKS);
            let sectors = random.random_range(1..=8 * BLOCKS - first);
            disk.write(512 * first as u64, &vec![fill; 512 * sectors])
                .unwrap();
            states.push(disk.medium().clone());
        }
        disk.cut_power().unwrap();
        let left = disk.medium().clone();
        disk.cut_power().unwrap();
        assert!(*disk.medium() == left, "a second cut loses no more");
        (left, states)
    }

    #[test]
    fn unflushed_writes_are_all_lost_or_all_kept() {
        for workload in 0..50 {
            let (left, states) = after_a_cut(OnCrash::Lose, workload, 1);
            assert!(Some(&left) == states.first());
            let (left, states) = after_a_cut(OnCrash::Keep, workload, 1);
            assert!(Some(&left) == states.last());
        }
    }

    #[test]
    fn a_tear_follows_the_seed_and_never_goes_back_past_a_flush() {
        let (mut mixed, mut varied) = (0, 0);
        for workload in 0..100 {
            let (left, states) = after_a_cut(OnCrash::Tear, workload, workload);
            for (index, block) in left.chunks(BLOCK).enumerate() {
                let has_it = |state: &Vec<u8>| state[index * BLOCK..][..BLOCK] == *block;
                assert!(states.iter().any(has_it), "workload {workload}");
            }
            assert!(after_a_cut(OnCrash::Tear, workload, workload).0 == left);
            mixed += u32::from(!states.contains(&left));
            varied += u32::from(after_a_cut(OnCrash::Tear, workload, 1000).0 != left);
        }
        assert!(mixed > 30 && varied > 50, "{mixed} {varied}");
    }
}
