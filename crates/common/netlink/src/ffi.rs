//! A TAP device, which netlink cannot make.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

/// `name` has 15 bytes at most. A new device lasts as long as the file.
pub fn open_tap(name: &str) -> io::Result<File> {
    let device = File::options()
        .read(true)
        .write(true)
        .open("/dev/net/tun")?;
    let flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR)
        .try_into()
        .map_err(io::Error::other)?;
    // SAFETY: the structure holds only integers and a pointer that is not used.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    request.ifr_ifru.ifru_flags = flags;
    for (place, byte) in request.ifr_name[..libc::IFNAMSIZ - 1]
        .iter_mut()
        .zip(name.bytes())
    {
        *place = byte.cast_signed();
    }
    // SAFETY: the pointer is to a whole `ifreq`.
    nix::Error::result(unsafe {
        libc::ioctl(device.as_raw_fd(), libc::TUNSETIFF, &raw mut request)
    })?;
    Ok(device)
}
