//! Runs machine code that changes, as a just-in-time compiler does.
#![allow(unsafe_code)]

use std::fs::File;
use std::mem;
use std::os::unix::fs::FileExt;

use anyhow::Result;
use memmap2::MmapOptions;

/// `mov eax, value; ret`
fn returning(value: u32) -> Vec<u8> {
    [&[0xb8], &value.to_le_bytes()[..], &[0xc3]].concat()
}

/// A function on a page of its own, which follows the writes to its file.
fn function(path: &str) -> Result<(File, extern "C" fn() -> u32)> {
    let file = File::create_new(path)?;
    file.write_all_at(&returning(0), 0)?;
    // SAFETY: the file changes, but its bytes are only ever run, and never read as a slice.
    let page = Box::leak(Box::new(unsafe { MmapOptions::new().map_exec(&file) }?));
    // SAFETY: the page stays mapped, and only ever holds what `returning` gives.
    let call = unsafe { mem::transmute::<*const u8, extern "C" fn() -> u32>(page.as_ptr()) };
    Ok((file, call))
}

/// The two pages start out equal. The kernel makes the writes, under other page tables than the calls.
pub fn rewrite(count: u32) -> Result<()> {
    let (file, changing) = function("/tmp/changing")?;
    let (_, constant) = function("/tmp/constant")?;
    for value in 0..count {
        file.write_all_at(&returning(value), 0)?;
        println!("{} {}", changing(), constant());
    }
    Ok(())
}
