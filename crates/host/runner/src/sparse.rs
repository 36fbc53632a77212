//! Files with holes, which read as zeros and take no room.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_blocks_with_data_are_visited() {
        let file = SparseFile(tempfile::tempfile().unwrap());
        file.0.write_all_at(&[1; 3 * BLOCK_BYTES], 1 << 36).unwrap();
        file.0
            .write_all_at(&[0; BLOCK_BYTES], (1 << 36) + 4096)
            .unwrap();
        file.0.write_all_at(&[0; BLOCK_BYTES], 0).unwrap();
        file.0.write_all_at(&[2; CHUNK_BYTES], 4096).unwrap();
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
    }
}
