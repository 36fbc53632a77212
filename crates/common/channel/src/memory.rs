//! Memory that another domain, or the host, may change at any moment.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU32, Ordering};

use memmap2::{MmapOptions, MmapRaw};

pub const PAGE_BYTES: usize = 4096;

/// From the kernel's `xen/gntalloc.h` and `xen/gntdev.h`. Both take a header of four words, with
/// the offset to map in the last two, and then one entry for each page.
const ALLOCATE_GRANTS: libc::Ioctl = nix::ioc!(0, b'G', 5, 24);
const MAP_GRANTS: libc::Ioctl = nix::ioc!(0, b'G', 0, 24);
const WRITABLE_BY_DOM0: u32 = 1 << 16;

/// Every access is checked against the length, and none makes a reference to the bytes.
pub struct SharedMemory(pub(crate) MmapRaw);

pub(crate) fn open_device(path: &str) -> io::Result<File> {
    let file = File::options().read(true).write(true).open(path);
    file.map_err(|error| io::Error::new(error.kind(), format!("cannot open {path}: {error}")))
}

impl SharedMemory {
    pub fn map(file: &File, offset: u64, bytes: usize) -> io::Result<Self> {
        Ok(Self(
            MmapOptions::new().offset(offset).len(bytes).map_raw(file)?,
        ))
    }

    /// Allocates pages that Dom0 may map. Returns them with their grant references.
    pub fn grant_to_dom0(pages: u32) -> io::Result<(Self, Vec<u32>)> {
        let mut words = vec![WRITABLE_BY_DOM0, pages, 0, 0];
        words.resize(words.len() + pages as usize, 0);
        let memory = Self::request("/dev/xen/gntalloc", ALLOCATE_GRANTS, &mut words, pages)?;
        Ok((memory, words.split_off(4)))
    }

    pub fn map_grants(domain: u32, references: &[u32]) -> io::Result<Self> {
        let pages = u32::try_from(references.len()).map_err(io::Error::other)?;
        let mut words = vec![pages, 0, 0, 0];
        words.extend(references.iter().flat_map(|&reference| [domain, reference]));
        Self::request("/dev/xen/gntdev", MAP_GRANTS, &mut words, pages)
    }

    fn request(
        path: &str,
        request: libc::Ioctl,
        words: &mut [u32],
        pages: u32,
    ) -> io::Result<Self> {
        let device = open_device(path)?;
        // SAFETY: both callers give `words` the header and as many entries as it announces.
        if unsafe { libc::ioctl(device.as_raw_fd(), request, words.as_mut_ptr()) } < 0 {
            return Err(io::Error::last_os_error());
        }
        let offset = u64::from(words[2]) | u64::from(words[3]) << 32;
        Self::map(&device, offset, pages as usize * PAGE_BYTES)
    }

    fn pointer(&self, offset: usize, bytes: usize) -> *mut u8 {
        assert!(offset <= self.0.len() && bytes <= self.0.len() - offset);
        self.0.as_mut_ptr().wrapping_add(offset)
    }

    /// Appends `bytes` bytes to `out`.
    pub fn read(&self, offset: usize, bytes: usize, out: &mut Vec<u8>) {
        let start = out.len();
        out.resize(start + bytes, 0);
        self.read_into(offset, &mut out[start..]);
    }

    pub fn read_into(&self, offset: usize, out: &mut [u8]) {
        let source = self.pointer(offset, out.len());
        // SAFETY: the range is in bounds, and no slice of the mapping exists to overlap it.
        unsafe { source.copy_to_nonoverlapping(out.as_mut_ptr(), out.len()) };
    }

    pub fn write(&self, offset: usize, bytes: &[u8]) {
        let target = self.pointer(offset, bytes.len());
        // SAFETY: the range is in bounds, and no slice of the mapping exists to overlap it.
        unsafe { target.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
    }

    pub fn load(&self, offset: usize) -> u32 {
        self.word(offset).load(Ordering::SeqCst)
    }

    pub fn store(&self, offset: usize, value: u32) {
        self.word(offset).store(value, Ordering::SeqCst);
    }

    fn word(&self, offset: usize) -> &AtomicU32 {
        let word = self.pointer(offset, size_of::<u32>()).cast::<u32>();
        assert!(word.is_aligned());
        // SAFETY: the word is aligned and in bounds, and stays mapped as long as `self`.
        unsafe { AtomicU32::from_ptr(word) }
    }
}
