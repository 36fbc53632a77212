//! Has Xen copy between Dom0's memory and pages that a node has granted.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use crate::memory::open_device;

/// From the kernel's `xen/gntdev.h`, and Xen's `public/grant_table.h`.
const GRANT_COPY: libc::Ioctl = nix::ioc!(0, b'G', 8, size_of::<Request>());
const SOURCE_IS_GRANT: u16 = 1;
const TARGET_IS_GRANT: u16 = 2;

#[repr(C)]
struct Request {
    count: u32,
    segments: *mut Segment,
}

/// Each end is an address, or a grant with its offset and domain.
#[repr(C)]
struct Segment {
    source: u64,
    target: u64,
    length: u16,
    flags: u16,
    status: i16,
}

/// Part of one granted page.
#[derive(Clone, Copy)]
pub struct Granted {
    pub domain: u16,
    pub grant: u32,
    pub offset: u16,
    pub length: u16,
}

pub struct GrantCopier(File);

impl GrantCopier {
    pub fn open() -> io::Result<Self> {
        open_device("/dev/xen/gntdev").map(Self)
    }

    /// The parts, one after another. It fails if the node has not granted one of them.
    pub fn read(&self, parts: &[Granted]) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; total_length(parts)];
        self.copy(parts, bytes.as_mut_ptr(), SOURCE_IS_GRANT)?;
        Ok(bytes)
    }

    pub fn write(&self, parts: &[Granted], bytes: &[u8]) -> io::Result<()> {
        assert_eq!(bytes.len(), total_length(parts));
        self.copy(parts, bytes.as_ptr().cast_mut(), TARGET_IS_GRANT)
    }

    fn copy(&self, parts: &[Granted], mut local: *mut u8, flags: u16) -> io::Result<()> {
        let segment = |part: &Granted| {
            let address = local.expose_provenance() as u64;
            local = local.wrapping_add(part.length.into());
            let granted =
                u64::from(part.grant) | u64::from(part.offset) << 32 | u64::from(part.domain) << 48;
            let (source, target) = match flags {
                SOURCE_IS_GRANT => (granted, address),
                _ => (address, granted),
            };
            Segment {
                source,
                target,
                length: part.length,
                flags,
                status: 0,
            }
        };
        let mut segments: Vec<Segment> = parts.iter().map(segment).collect();
        let request = Request {
            count: segments.len().try_into().map_err(io::Error::other)?,
            segments: segments.as_mut_ptr(),
        };
        // SAFETY: both callers have a buffer as long as all the parts, and only `read` has it written to.
        nix::Error::result(unsafe { libc::ioctl(self.0.as_raw_fd(), GRANT_COPY, &request) })?;
        match segments.iter().all(|segment| segment.status == 0) {
            true => Ok(()),
            false => Err(io::ErrorKind::PermissionDenied.into()),
        }
    }
}

fn total_length(parts: &[Granted]) -> usize {
    parts.iter().map(|part| usize::from(part.length)).sum()
}
