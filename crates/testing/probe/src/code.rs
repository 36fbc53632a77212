//! Runs machine code that changes, as a just-in-time compiler does.
#![allow(unsafe_code)]

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::{io, mem, ptr};

use anyhow::{Result, ensure};

const PAGE: usize = 4096;

/// `mov eax, value; ret`
fn returning(value: u32) -> Vec<u8> {
    [&[0xb8], &value.to_le_bytes()[..], &[0xc3]].concat()
}

/// A function on a page of its own, which follows the writes to its file.
fn function(path: &str) -> Result<(File, extern "C" fn() -> u32)> {
    let file = File::create_new(path)?;
    file.write_all_at(&returning(0), 0)?;
    let (access, descriptor) = (libc::PROT_READ | libc::PROT_EXEC, file.as_raw_fd());
    // SAFETY: a new mapping at an address of the kernel's choice replaces nothing.
    let page = unsafe {
        libc::mmap(
            ptr::null_mut(),
            PAGE,
            access,
            libc::MAP_SHARED,
            descriptor,
            0,
        )
    };
    ensure!(page != libc::MAP_FAILED, io::Error::last_os_error());
    // SAFETY: the page stays mapped, and only ever holds what `returning` gives.
    let call = unsafe { mem::transmute::<*mut libc::c_void, extern "C" fn() -> u32>(page) };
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
