//! Writes to pages that other nodes have too, and checks that no write of theirs shows here.

use std::fs::File;
use std::io::Read;
use std::time::Duration;

use anyhow::{Result, ensure};
use memmap2::MmapMut;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::timers::sleep_until;

const PAGE_BYTES: usize = 4096;
/// So that many pages are equal within a node too.
const CONTENTS: usize = 251;

/// It is the same on every node. The first of each round is all zeros.
fn common_page(round: u64, page: usize) -> [u8; PAGE_BYTES] {
    let number = (page % CONTENTS) as u64;
    [(number * (round + 1)).to_le_bytes()[0]; PAGE_BYTES]
}

/// Each round takes a second. All nodes fill their pages alike, then each marks half of its own,
/// through its own code or its kernel's, and then all check. It prints each round's first mark.
pub fn scribble(mib: usize, rounds: u64) -> Result<()> {
    let mut urandom = File::open("/dev/urandom")?;
    let mut seed = [0; 32];
    urandom.read_exact(&mut seed)?;
    let (mut memory, mut random) = (MmapMut::map_anon(mib << 20)?, ChaCha8Rng::from_seed(seed));
    for round in 0..rounds {
        for (page, bytes) in memory.chunks_mut(PAGE_BYTES).enumerate() {
            bytes.copy_from_slice(&common_page(round, page));
        }
        sleep_until(Duration::from_millis(1000 * round + 400))?;
        let mut marks = Vec::new();
        for (page, bytes) in memory.chunks_mut(PAGE_BYTES).enumerate() {
            // The page is read first, so that a TLB has it while it is still shared.
            ensure!(
                bytes[0] == common_page(round, page)[0],
                "page {page} changed"
            );
            let place = random.random_range(0..PAGE_BYTES - 8);
            let mark = &mut bytes[place..][..8];
            match page % 16 {
                0 => urandom.read_exact(mark)?,
                1..8 => random.fill(mark),
                _ => {}
            }
            marks.push((place, mark.to_vec()));
        }
        sleep_until(Duration::from_millis(1000 * round + 800))?;
        for (page, (bytes, (place, mark))) in memory.chunks(PAGE_BYTES).zip(&marks).enumerate() {
            let mut expected = common_page(round, page);
            if page % 16 < 8 {
                ensure!(*mark != expected[..8], "a write to page {page} was lost");
                expected[*place..][..8].copy_from_slice(mark);
            }
            ensure!(bytes == expected, "page {page} has a write of another's");
        }
        println!("{:?}", marks[0]);
    }
    Ok(())
}
