//! Probes of a node's disks.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use memmap2::MmapMut;

/// Past the page cache, over blocks that the file already has: so each is the disk's work alone.
pub fn time_writes(path: &Path, bytes: usize, count: u32) -> Result<()> {
    let mut options = File::options();
    let file = options
        .write(true)
        .create(true)
        .custom_flags(libc::O_DIRECT)
        .open(path)?;
    let mut aligned = MmapMut::map_anon(bytes)?;
    aligned.fill(1);
    file.write_all_at(&aligned, 0)?;
    file.sync_all()?;
    for _ in 0..count {
        let began = Instant::now();
        file.write_all_at(&aligned, 0)?;
        println!("{}", began.elapsed().as_nanos());
    }
    Ok(())
}
