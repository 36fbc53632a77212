//! The bytes of a rig's disks, and what a power cut does to those that were not flushed.
//!
//! A write goes straight to the disk's volume, and what it replaced goes to an undo log. A flush
//! empties the log. A power cut plays it backwards, for the blocks that are lost.

use std::collections::BTreeSet;
use std::io;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use vtsim_plan::OnCrash;
use vtsim_undo::{Held, Number, UndoLog};

use crate::volumes::{BLOCK, BLOCK_BYTES, Medium, VolumeId, Volumes};

/// The most that [`Disks::extents`] puts in one.
const MAX_EXTENT_BLOCKS: usize = 256;

/// What new disks start as.
#[derive(Clone, Copy)]
pub struct Blank(VolumeId);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct DiskId(usize);

/// A write since the last flush.
#[derive(Clone)]
struct Unflushed {
    offset: u64,
    length: u64,
    /// Where the undo log has the bytes that it replaced.
    undo_offset: u64,
}

#[derive(Clone)]
struct Disk {
    volume: VolumeId,
    undo_log: VolumeId,
    unflushed: Vec<Unflushed>,
    on_crash: OnCrash,
    random: ChaCha8Rng,
}

pub struct Disks<M> {
    volumes: Volumes<M>,
    disks: Vec<Disk>,
    earlier: UndoLog<DiskId, Disk>,
}

impl<M: Medium> Disks<M> {
    pub fn new(medium: M) -> Self {
        Self {
            volumes: Volumes::new(medium),
            disks: Vec::new(),
            earlier: UndoLog::default(),
        }
    }

    /// It is all zeros.
    pub fn add_blank(&mut self) -> Blank {
        Blank(self.volumes.add(None))
    }

    /// No disk must have been made from it yet.
    pub fn write_blank(&mut self, blank: Blank, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.volumes.write(blank.0, offset, bytes)
    }

    /// Its power cuts draw from `seed`.
    pub fn add(&mut self, blank: Blank, on_crash: OnCrash, seed: u64) -> DiskId {
        self.disks.push(Disk {
            volume: self.volumes.add(Some(blank.0)),
            undo_log: self.volumes.add(None),
            unflushed: Vec::new(),
            on_crash,
            random: ChaCha8Rng::seed_from_u64(seed),
        });
        DiskId(self.disks.len() - 1)
    }

    fn change(&mut self, id: DiskId) -> (&mut Disk, &mut Volumes<M>) {
        let disk = &mut self.disks[id.0];
        self.earlier.note(id, || disk.clone());
        (disk, &mut self.volumes)
    }

    /// As if it had been added with these. `on_crash` may change only before its first write.
    pub fn configure(&mut self, id: DiskId, on_crash: OnCrash, seed: u64) {
        let (disk, _) = self.change(id);
        (disk.on_crash, disk.random) = (on_crash, ChaCha8Rng::seed_from_u64(seed));
    }

    pub fn read(&self, id: DiskId, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.volumes.read(self.disks[id.0].volume, offset, bytes)
    }

    /// The offset and the length of each run of blocks that are not all zeros.
    pub fn extents(&self, id: DiskId) -> Vec<(u64, usize)> {
        let filled = self.volumes.filled_blocks(self.disks[id.0].volume);
        let runs = filled.chunk_by(|block, next| block + 1 == *next);
        runs.flat_map(|run| run.chunks(MAX_EXTENT_BLOCKS))
            .map(|run| (run[0] * BLOCK_BYTES, run.len() * BLOCK))
            .collect()
    }

    pub fn write(&mut self, id: DiskId, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (disk, volumes) = self.change(id);
        if disk.on_crash != OnCrash::Keep {
            let last = disk.unflushed.last();
            let undo_offset = last.map_or(0, |last| last.undo_offset + last.length);
            let mut old = vec![0; bytes.len()];
            volumes.read(disk.volume, offset, &mut old)?;
            volumes.write(disk.undo_log, undo_offset, &old)?;
            disk.unflushed.push(Unflushed {
                offset,
                length: bytes.len() as u64,
                undo_offset,
            });
        }
        volumes.write(disk.volume, offset, bytes)
    }

    pub fn flush(&mut self, id: DiskId) {
        let (disk, volumes) = self.change(id);
        disk.unflushed.clear();
        volumes.discard(disk.undo_log);
    }

    /// Afterwards each block is as the last flush or one of the later writes left it.
    pub fn cut_power(&mut self, id: DiskId) -> io::Result<()> {
        let (disk, volumes) = self.change(id);
        // These stay as they are now, whatever becomes of earlier writes.
        let mut kept_blocks = BTreeSet::new();
        while let Some(write) = disk.unflushed.pop() {
            // A write is lost, torn or kept, each as often as the others.
            let chance_to_keep = match disk.on_crash {
                OnCrash::Tear => f64::from(disk.random.random_range(0..=2_u8)) / 2.0,
                OnCrash::Lose | OnCrash::Keep => 0.0,
            };
            let end = write.offset + write.length;
            for block in write.offset / BLOCK_BYTES..end.div_ceil(BLOCK_BYTES) {
                if disk.random.random_bool(chance_to_keep) {
                    kept_blocks.insert(block);
                } else if !kept_blocks.contains(&block) {
                    let from = write.offset.max(block * BLOCK_BYTES);
                    let length = end.min((block + 1) * BLOCK_BYTES) - from;
                    let mut old = vec![0; length.try_into().map_err(io::Error::other)?];
                    let undo_offset = write.undo_offset + (from - write.offset);
                    volumes.read(disk.undo_log, undo_offset, &mut old)?;
                    volumes.write(disk.volume, from, &old)?;
                }
            }
        }
        volumes.discard(disk.undo_log);
        Ok(())
    }
}

/// Checkpoints. Every disk must have been added before the first.
impl<M: Medium> Disks<M> {
    pub fn checkpoint(&mut self, number: Number) {
        self.volumes.checkpoint(number);
        self.earlier.checkpoint(number);
    }

    pub fn rewind(&mut self, number: Number) {
        self.volumes.rewind(number);
        for (id, disk) in self.earlier.rewind(number) {
            self.disks[id.0] = disk;
        }
    }

    pub fn forget(&mut self, number: Number) {
        self.volumes.forget(number);
        self.earlier.forget(number);
    }

    pub fn held(&self) -> Held {
        let writes: usize = self.earlier.values().map(|it| it.unflushed.len()).sum();
        let mut held = self.volumes.held();
        held.memory_bytes += self.earlier.memory_bytes() + (writes * size_of::<Unflushed>()) as u64;
        held
    }
}

#[cfg(test)]
mod tests;
