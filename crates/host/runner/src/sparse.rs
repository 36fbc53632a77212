//! Files with holes, which read as zeros and take no room.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::unistd::{Whence, lseek};
use vtsim_disk::Medium;

const BLOCK_BYTES: usize = 4096;
const CHUNK_BYTES: usize = 1 << 20;

pub struct SparseFile(pub File);

fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().fold(0, |all, byte| all | byte) == 0
}

impl SparseFile {
    /// Gives `take` each run of blocks that are not all zeros, with its offset.
    pub fn for_each_run<E: From<io::Error>>(
        &self,
        mut take: impl FnMut(u64, &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let (mut chunk, mut next) = (vec![0; CHUNK_BYTES], 0);
        while let Some(start) = self.seek(next, Whence::SeekData)? {
            let end = self.seek(start, Whence::SeekHole)?.unwrap_or(start + 1);
            let length = usize::try_from(end - start).map_or(CHUNK_BYTES, |it| it.min(CHUNK_BYTES));
            self.0.read_exact_at(&mut chunk[..length], start)?;
            let zeros: Vec<bool> = chunk[..length].chunks(BLOCK_BYTES).map(is_zero).collect();
            let mut from = 0;
            for run in zeros.chunk_by(PartialEq::eq) {
                let to = length.min(from + run.len() * BLOCK_BYTES);
                if !run[0] {
                    take(start + from as u64, &chunk[from..to])?;
                }
                from = to;
            }
            next = start + length as u64;
        }
        Ok(())
    }

    /// None past the last data.
    fn seek(&self, from: u64, whence: Whence) -> io::Result<Option<u64>> {
        match lseek(&self.0, from.cast_signed(), whence) {
            Err(Errno::ENXIO) => Ok(None),
            result => Ok(Some(result?.cast_unsigned())),
        }
    }
}

impl Medium for SparseFile {
    fn read(&mut self, mut offset: u64, mut bytes: &mut [u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let count = self.0.read_at(bytes, offset)?;
            if count == 0 {
                bytes.fill(0);
                break;
            }
            (offset, bytes) = (offset + count as u64, &mut bytes[count..]);
        }
        Ok(())
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        let length = (bytes.len() as u64).cast_signed();
        // Not every file system can make a hole.
        if is_zero(bytes) && fallocate(&self.0, hole, offset.cast_signed(), length).is_ok() {
            return Ok(());
        }
        self.0.write_all_at(bytes, offset)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_blocks_with_data_are_visited() {
        let mut file = SparseFile(tempfile::tempfile().unwrap());
        file.write(1 << 36, &[1; 3 * BLOCK_BYTES]).unwrap();
        file.write((1 << 36) + 4096, &[0; BLOCK_BYTES]).unwrap();
        file.0.write_all_at(&[0; BLOCK_BYTES], 0).unwrap();
        file.write(4096, &[2; CHUNK_BYTES]).unwrap();
        let mut runs = Vec::new();
        file.for_each_run(|offset, bytes| {
            runs.push((offset, bytes.len(), bytes[0]));
            io::Result::Ok(())
        })
        .unwrap();
        let (far, rest) = (1 << 36, CHUNK_BYTES - 4096);
        assert_eq!(
            runs,
            [
                (4096, rest, 2),
                (1 << 20, 4096, 2),
                (far, 4096, 1),
                (far + 8192, 4096, 1)
            ]
        );
        let mut past_the_end = [7; 8192];
        file.read(far + 8192, &mut past_the_end).unwrap();
        assert_eq!((past_the_end[4095], past_the_end[4096]), (1, 0));
    }
}
