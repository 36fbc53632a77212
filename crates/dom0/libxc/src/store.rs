//! The calls into libxenstore that it takes to announce a domain.
#![allow(unsafe_code)]

use std::ffi::{CString, c_char, c_ulong, c_void};
use std::io;
use std::ptr::NonNull;

use crate::{Built, DomainId};

const NO_TRANSACTION: u32 = 0;
const NO_ACCESS: u32 = 0;
const READ: u32 = 1;

#[link(name = "xenstore")]
unsafe extern "C" {
    safe fn xs_open(flags: c_ulong) -> Option<NonNull<c_void>>;
    fn xs_close(store: NonNull<c_void>);
    fn xs_write(
        store: NonNull<c_void>,
        transaction: u32,
        path: *const c_char,
        data: *const u8,
        length: u32,
    ) -> bool;
    fn xs_read(
        store: NonNull<c_void>,
        transaction: u32,
        path: *const c_char,
        length: &mut u32,
    ) -> *mut u8;
    fn free(memory: *mut c_void);
    fn xs_rm(store: NonNull<c_void>, transaction: u32, path: *const c_char) -> bool;
    fn xs_set_permissions(
        store: NonNull<c_void>,
        transaction: u32,
        path: *const c_char,
        rights: *const [u32; 2],
        count: u32,
    ) -> bool;
    fn xs_introduce_domain(store: NonNull<c_void>, domain: u32, frame: c_ulong, port: u32) -> bool;
}

pub struct Store(NonNull<c_void>);

fn check(is_done: bool) -> io::Result<()> {
    is_done.then_some(()).ok_or_else(io::Error::last_os_error)
}

impl Store {
    pub fn open() -> io::Result<Self> {
        xs_open(0).map(Self).ok_or_else(io::Error::last_os_error)
    }

    pub fn write(&self, path: &str, value: &str) -> io::Result<()> {
        let (path, length) = (
            CString::new(path)?,
            value.len().try_into().map_err(io::Error::other)?,
        );
        // SAFETY: the handle is open, the path ends in a zero, and the value has that length.
        check(unsafe {
            xs_write(
                self.0,
                NO_TRANSACTION,
                path.as_ptr(),
                value.as_ptr(),
                length,
            )
        })
    }

    pub fn read(&self, path: &str) -> io::Result<String> {
        let (path, mut length) = (CString::new(path)?, 0);
        // SAFETY: the handle is open, and the path ends in a zero. A value has the length that is
        // given for it, and is ours to free.
        unsafe {
            let value = xs_read(self.0, NO_TRANSACTION, path.as_ptr(), &mut length);
            check(!value.is_null())?;
            let text =
                String::from_utf8_lossy(std::slice::from_raw_parts(value, length as usize)).into();
            free(value.cast());
            Ok(text)
        }
    }

    /// What is later written under it gets the same rights.
    pub fn make_folder(&self, path: &str, owner: DomainId, reader: DomainId) -> io::Result<()> {
        self.write(path, "")?;
        let (path, rights) = (
            CString::new(path)?,
            [[owner.0, NO_ACCESS], [reader.0, READ]],
        );
        // SAFETY: the handle is open, the path ends in a zero, and there are two `xs_permissions`.
        check(unsafe {
            xs_set_permissions(self.0, NO_TRANSACTION, path.as_ptr(), rights.as_ptr(), 2)
        })
    }

    pub fn remove(&self, path: &str) -> io::Result<()> {
        let path = CString::new(path)?;
        // SAFETY: the handle is open, and the path ends in a zero.
        check(unsafe { xs_rm(self.0, NO_TRANSACTION, path.as_ptr()) })
    }

    pub fn introduce(&self, built: &Built) -> io::Result<()> {
        // SAFETY: the handle is open.
        check(unsafe {
            xs_introduce_domain(self.0, built.domain.0, built.store_frame, built.store_port)
        })
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        // SAFETY: the handle is open, and is not used again.
        unsafe { xs_close(self.0) };
    }
}
