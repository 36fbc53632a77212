//! Lets Dom0 read any page of a node, granted or not.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use memmap2::MmapOptions;

use crate::memory::{PAGE_BYTES, SharedMemory, open_device};

/// From the kernel's `xen/privcmd.h`.
const MAP_BATCH: libc::Ioctl = nix::ioc!(0, b'P', 4, size_of::<Batch>());

#[repr(C)]
struct Batch {
    count: u32,
    domain: u16,
    address: *const u8,
    frames: *const u64,
    errors: *mut i32,
}

/// The machine frames of one domain.
pub struct ForeignFrames {
    device: File,
    domain: u16,
}

impl ForeignFrames {
    pub fn open(domain: u32) -> io::Result<Self> {
        Ok(Self {
            device: open_device("/dev/xen/privcmd")?,
            domain: domain.try_into().map_err(io::Error::other)?,
        })
    }

    /// Xen refuses a frame that is not the domain's. The page must not be written to.
    pub fn map_to_read(&self, frame: u64) -> io::Result<SharedMemory> {
        let page = MmapOptions::new()
            .len(PAGE_BYTES)
            .map_raw_read_only(&self.device)?;
        let mut error = 0;
        let batch = Batch {
            count: 1,
            domain: self.domain,
            address: page.as_ptr(),
            frames: &raw const frame,
            errors: &raw mut error,
        };
        // SAFETY: the batch names one frame, one error and one page, which all outlive the call.
        nix::Error::result(unsafe { libc::ioctl(self.device.as_raw_fd(), MAP_BATCH, &batch) })?;
        match error {
            0 => Ok(SharedMemory(page)),
            _ => Err(io::Error::from_raw_os_error(-error)),
        }
    }
}
