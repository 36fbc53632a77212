//! Probes of the network, over UDP.

use std::net::{SocketAddr, ToSocketAddrs, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::socket::{setsockopt, sockopt};

const ECHO_PORT: u16 = 7;
const BURST_PORT: u16 = 9;
const TRIANGLE_PORT: u16 = 3000;

fn bind(port: u16) -> Result<UdpSocket> {
    Ok(UdpSocket::bind(("0.0.0.0", port))?)
}

pub fn resolve(host: &str, port: u16) -> Result<SocketAddr> {
    (host, port)
        .to_socket_addrs()?
        .find(SocketAddr::is_ipv4)
        .context("no IPv4 address")
}

fn print_lines(numbers: impl IntoIterator<Item = u128>) {
    print!(
        "{}",
        numbers
            .into_iter()
            .map(|number| format!("{number}\n"))
            .collect::<String>()
    );
}

pub fn echo() -> Result<()> {
    let (socket, mut buffer) = (bind(ECHO_PORT)?, [0; 2048]);
    loop {
        let (length, sender) = socket.recv_from(&mut buffer)?;
        socket.send_to(&buffer[..length], sender)?;
    }
}

pub fn round_trips(host: &str, count: u32) -> Result<()> {
    let (socket, echo) = (bind(0)?, resolve(host, ECHO_PORT)?);
    let mut times = Vec::new();
    for _ in 0..count {
        let sent = Instant::now();
        socket.send_to(&[0; 56], echo)?;
        socket.recv(&mut [0; 56])?;
        times.push(sent.elapsed().as_nanos());
    }
    print_lines(times);
    Ok(())
}

pub fn burst(host: &str, count: u32) -> Result<()> {
    let (socket, collector) = (bind(0)?, resolve(host, BURST_PORT)?);
    let (began, mut payload) = (Instant::now(), [0; 1000]);
    for number in 0..count {
        payload[..4].copy_from_slice(&number.to_le_bytes());
        socket.send_to(&payload, collector)?;
    }
    print_lines([began.elapsed().as_nanos()]);
    Ok(())
}

pub fn collect() -> Result<()> {
    let socket = bind(BURST_PORT)?;
    setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20))?;
    let mut numbers = Vec::new();
    let mut number = [0; 4];
    while socket.recv(&mut number).is_ok() {
        if numbers.is_empty() {
            socket.set_read_timeout(Some(Duration::from_secs(1)))?;
        }
        numbers.push(u32::from_le_bytes(number).into());
    }
    print_lines(numbers);
    Ok(())
}

pub fn triangle_a(b: &str, c: &str, rounds: u32) -> Result<()> {
    let (socket, b, c) = (
        bind(0)?,
        resolve(b, TRIANGLE_PORT)?,
        resolve(c, TRIANGLE_PORT)?,
    );
    for _ in 0..rounds {
        socket.send_to(b"a", b)?;
        socket.send_to(b"a", c)?;
        socket.recv(&mut [0])?;
    }
    Ok(())
}

pub fn triangle_b(c: &str) -> Result<()> {
    let (socket, c) = (bind(TRIANGLE_PORT)?, resolve(c, TRIANGLE_PORT)?);
    loop {
        socket.recv(&mut [0])?;
        socket.send_to(b"b", c)?;
    }
}

pub fn triangle_c(rounds: u32) -> Result<()> {
    let socket = bind(TRIANGLE_PORT)?;
    let mut out_of_order = 0;
    for _ in 0..rounds {
        let mut first = [0];
        let (_, first_sender) = socket.recv_from(&mut first)?;
        let (_, second_sender) = socket.recv_from(&mut [0])?;
        let a = if first == *b"a" {
            first_sender
        } else {
            second_sender
        };
        out_of_order += u128::from(first != *b"a");
        socket.send_to(b"c", a)?;
    }
    print_lines([rounds.into(), out_of_order]);
    Ok(())
}
