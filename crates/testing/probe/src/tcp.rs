//! Probes of the kernel's TCP.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, socket};
use socket2::{Domain, Protocol, Socket, Type};

use crate::udp::resolve;

const SOURCE_PORT: u16 = 19;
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

fn open(is_multipath: bool) -> std::io::Result<Socket> {
    Socket::new(
        Domain::IPV4,
        Type::STREAM,
        is_multipath.then_some(Protocol::MPTCP),
    )
}

pub fn source(is_multipath: bool) -> Result<()> {
    let listener = open(is_multipath)?;
    listener.set_reuse_address(true)?;
    listener.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, SOURCE_PORT)).into())?;
    listener.listen(128)?;
    loop {
        let (mut stream, _) = listener.accept()?;
        thread::spawn(move || while stream.write_all(&[0; 1 << 16]).is_ok() {});
    }
}

pub fn goodput(host: &str, warm_up_ms: u64, window_ms: u64, is_multipath: bool) -> Result<()> {
    let (mut stream, mut buffer) = (open(is_multipath)?, vec![0; 1 << 20]);
    stream.connect(&resolve(host, SOURCE_PORT)?.into())?;
    let mut read_for = |millis| -> Result<u128> {
        let (began, mut bytes) = (Instant::now(), 0);
        while began.elapsed() < Duration::from_millis(millis) {
            bytes += stream.read(&mut buffer)? as u128;
        }
        Ok(bytes * 8_000_000_000 / began.elapsed().as_nanos())
    };
    read_for(warm_up_ms)?;
    println!("{}", read_for(window_ms)?);
    Ok(())
}

pub fn hoard(count: usize) -> Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let (mut streams, mut bytes) = (Vec::new(), 0);
    for _ in 0..count {
        let mut stream = TcpStream::connect(listener.local_addr()?)?;
        stream.set_nonblocking(true)?;
        while let Ok(written) = stream.write(&[0; 1 << 16]) {
            bytes += written;
        }
        streams.push(stream);
    }
    println!("{bytes}");
    Ok(())
}
