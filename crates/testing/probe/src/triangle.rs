//! The NSX paper's triangle: A sends to B and then to C, B forwards to C, and C must hear A first.

use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};

use anyhow::Result;

use crate::cpu::{ROUND, work};
use crate::udp::{bind, resolve};

const PORT: u16 = 3000;

struct Corner(UdpSocket);

impl Corner {
    /// With POLL in the environment it waits as MPI does, without ever sleeping.
    fn open(port: u16) -> Result<Self> {
        let socket = bind(port)?;
        socket.set_nonblocking(std::env::var_os("POLL").is_some())?;
        Ok(Self(socket))
    }

    fn receive(&self) -> Result<(u8, SocketAddr)> {
        let mut message = [0];
        loop {
            match self.0.recv_from(&mut message) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => work(5000),
                result => return Ok((message[0], result?.1)),
            }
        }
    }
}

pub fn a(b: &str, c: &str, rounds: u32, work_us: u64) -> Result<()> {
    let (corner, b, c) = (Corner::open(0)?, resolve(b, PORT)?, resolve(c, PORT)?);
    for _ in 0..rounds {
        corner.0.send_to(b"a", b)?;
        work(work_us * 1000 / ROUND);
        corner.0.send_to(b"a", c)?;
        corner.receive()?;
    }
    Ok(())
}

pub fn b(c: &str) -> Result<()> {
    let (corner, c) = (Corner::open(PORT)?, resolve(c, PORT)?);
    loop {
        corner.receive()?;
        corner.0.send_to(b"b", c)?;
    }
}

pub fn c(rounds: u32) -> Result<()> {
    let (corner, mut out_of_order) = (Corner::open(PORT)?, 0);
    for _ in 0..rounds {
        let (first, second) = (corner.receive()?, corner.receive()?);
        out_of_order += u32::from(first.0 != b'a');
        corner
            .0
            .send_to(b"c", if first.0 == b'a' { first.1 } else { second.1 })?;
    }
    println!("{rounds}\n{out_of_order}");
    Ok(())
}
