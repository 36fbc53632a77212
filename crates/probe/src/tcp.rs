//! Probes of the kernel's TCP.

use std::net::{Ipv4Addr, TcpStream};
use std::os::fd::AsRawFd;
use std::thread;
use std::time::Instant;

use anyhow::{Result, bail};
use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, socket};

/// In an Ethernet frame with a plain IPv4 header.
const TCP_FLAGS_OFFSET: usize = 47;
const SYN: u8 = 2;

pub fn syns(address: Ipv4Addr) -> Result<()> {
    let tap = socket(
        AddressFamily::Packet,
        SockType::Raw,
        SockFlag::empty(),
        SockProtocol::EthAll,
    )?;
    let began = Instant::now();
    thread::spawn(move || {
        let mut frame = [0; 128];
        while recv(tap.as_raw_fd(), &mut frame, MsgFlags::empty()).is_ok() {
            if frame[TCP_FLAGS_OFFSET] == SYN {
                println!("{}", began.elapsed().as_nanos());
            }
        }
    });
    match TcpStream::connect((address, 80)) {
        Err(error) if error.kind() == std::io::ErrorKind::TimedOut => {
            println!("{}", began.elapsed().as_nanos())
        }
        other => bail!("the peer was not silent: {other:?}"),
    }
    Ok(())
}
