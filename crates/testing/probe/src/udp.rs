//! Probes of the network, over UDP.

use std::net::{SocketAddr, ToSocketAddrs, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::socket::{setsockopt, sockopt};

use crate::timers::sleep_until;

const ECHO_PORT: u16 = 7;
const BURST_PORT: u16 = 9;

/// With room for whatever comes while the program does not run.
pub fn bind(port: u16) -> Result<UdpSocket> {
    let socket = UdpSocket::bind(("0.0.0.0", port))?;
    setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20))?;
    Ok(socket)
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

pub fn collect(delay: Duration) -> Result<()> {
    let socket = bind(BURST_PORT)?;
    std::thread::sleep(delay);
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

/// Makes its round trips at the second `at`, after two that warm the path up, and again every other
/// second until it has done so `rounds` times.
pub fn chatter(host: &str, count: u32, at: u64, rounds: u64) -> Result<()> {
    let (socket, echo) = (bind(0)?, resolve(host, ECHO_PORT)?);
    let rounds = (0..rounds).map(|round| (at + 2 * round, count));
    for (second, count) in [(at - 1, 2)].into_iter().chain(rounds) {
        sleep_until(Duration::from_secs(second))?;
        for _ in 0..count {
            socket.send_to(&[0; 56], echo)?;
            socket.recv(&mut [0; 56])?;
        }
    }
    // Its exit would be part of what is measured.
    sleep_until(Duration::MAX)
}
