//! Things that ordinary programs do not do.

use std::fs;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockType, sendto, setsockopt, socket, sockopt,
};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

pub fn send_frame(start: &str, length: usize) -> Result<()> {
    let digits = start.as_bytes().chunks(2);
    let bytes = digits.map(|pair| Ok(u8::from_str_radix(str::from_utf8(pair)?, 16)?));
    let mut frame = bytes.collect::<Result<Vec<u8>>>()?;
    frame.resize(length, 0);
    let interface = getifaddrs()?
        .filter(|entry| entry.interface_name == "eth0")
        .find_map(|entry| entry.address?.as_link_addr().copied());
    let socket = socket(
        AddressFamily::Packet,
        SockType::Raw,
        SockFlag::empty(),
        None,
    )?;
    sendto(
        socket.as_raw_fd(),
        &frame,
        &interface.context("there is no eth0")?,
        MsgFlags::empty(),
    )?;
    Ok(())
}

pub fn shrink_sockets(process: i32) -> Result<()> {
    let handle = pidfd_open(
        Pid::from_raw(process).context("no such process")?,
        PidfdFlags::empty(),
    )?;
    for entry in fs::read_dir(format!("/proc/{process}/fd"))? {
        let number = entry?.file_name().to_string_lossy().parse()?;
        // Not every one is a socket.
        setsockopt(
            &pidfd_getfd(&handle, number, PidfdGetfdFlags::empty())?,
            sockopt::RcvBuf,
            &0,
        )
        .ok();
    }
    Ok(())
}
