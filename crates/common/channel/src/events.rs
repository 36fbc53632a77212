//! Xen event channels, any number of them behind one descriptor.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::fcntl::{FcntlArg, OFlag, fcntl};

use crate::memory::open_device;

/// The requests of the kernel's `xen/evtchn.h`.
#[derive(Clone, Copy)]
enum Request {
    BindVirq = 0,
    BindInterdomain = 1,
    BindUnbound = 2,
    Unbind = 3,
    Notify = 4,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Port(pub u32);

pub struct Events(File);

impl Events {
    pub fn open() -> io::Result<Self> {
        let device = open_device("/dev/xen/evtchn")?;
        fcntl(&device, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        Ok(Self(device))
    }

    pub fn bind_virq(&self, virq: u32) -> io::Result<Port> {
        self.request(Request::BindVirq, &[virq]).map(Port)
    }

    pub fn connect(&self, domain: u32, remote: Port) -> io::Result<Port> {
        self.request(Request::BindInterdomain, &[domain, remote.0])
            .map(Port)
    }

    pub fn listen_for_dom0(&self) -> io::Result<Port> {
        self.request(Request::BindUnbound, &[0]).map(Port)
    }

    pub fn unbind(&self, port: Port) -> io::Result<()> {
        self.request(Request::Unbind, &[port.0]).map(drop)
    }

    pub fn notify(&self, port: Port) -> io::Result<()> {
        self.request(Request::Notify, &[port.0]).map(drop)
    }

    /// Some of the ports that have fired, each ready to fire again. Empty once there are none.
    pub fn take_pending(&self) -> io::Result<Vec<Port>> {
        let mut buffer = [0; 256];
        let bytes = match (&self.0).read(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(Vec::new()),
            result => &buffer[..result?],
        };
        (&self.0).write_all(bytes)?;
        let words = bytes.as_chunks().0.iter();
        Ok(words.map(|&word| Port(u32::from_ne_bytes(word))).collect())
    }

    fn request(&self, request: Request, words: &[u32]) -> io::Result<u32> {
        let code = nix::ioc!(0, b'E', request as u8, size_of_val(words));
        // SAFETY: the code carries the size of `words`, and the driver only reads them.
        let result = unsafe { libc::ioctl(self.0.as_raw_fd(), code, words.as_ptr()) };
        u32::try_from(result).map_err(|_| io::Error::last_os_error())
    }
}

impl AsFd for Events {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
