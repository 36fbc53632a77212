//! The dissertation's tests of message order: constant and varying network delay, and staggering.
//!
//! In the first two, the highest rank sends a message to each of `n2`, `n3`, … and `n1` notes the order
//! in which they reach it. With varying delay, the Nth first goes back to the highest rank N times.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Result, bail};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::timers::{now, sleep_until};
use crate::udp::{bind, resolve};

const PORT: u16 = 3001;

/// All zeros end a round.
#[derive(Clone, Copy, Default)]
struct Message {
    /// How many ranks take part, the lowest and the highest among them.
    ranks: u64,
    round: u64,
    id: u64,
    returns: u64,
    created_ns: u64,
}

impl Message {
    fn send(self, socket: &UdpSocket, to: SocketAddr) -> Result<()> {
        let words = [
            self.ranks,
            self.round,
            self.id,
            self.returns,
            self.created_ns,
        ];
        socket.send_to(words.map(u64::to_le_bytes).as_flattened(), to)?;
        Ok(())
    }

    fn receive(socket: &UdpSocket) -> Result<Self> {
        let mut words = [[0; 8]; 5];
        socket.recv(words.as_flattened_mut())?;
        let [ranks, round, id, returns, created_ns] = words.map(u64::from_le_bytes);
        Ok(Self {
            ranks,
            round,
            id,
            returns,
            created_ns,
        })
    }

    fn describe(self) -> String {
        format!("{} {} {}", self.ranks, self.round, self.id)
    }
}

pub fn high(sizes: &[u64], rounds: u64, is_varying: bool, gap: Duration) -> Result<()> {
    let (socket, mut random) = (bind(PORT)?, ChaCha8Rng::seed_from_u64(1));
    // The nodes' addresses are in order. To look each one up would take the square of their number.
    let SocketAddr::V4(low) = resolve("n1", PORT)? else {
        bail!("n1 has no IPv4 address");
    };
    let mid = |id: u32| SocketAddr::from((Ipv4Addr::from_bits(low.ip().to_bits() + id), PORT));
    for &ranks in sizes {
        let mids = Vec::from_iter((1..).map(mid).take(usize::try_from(ranks)? - 2));
        for round in 0..rounds {
            let mut next = now()?;
            for (id, &mid) in (1..).zip(&mids) {
                sleep_until(next)?;
                next += gap;
                let returns = if is_varying { id } else { 0 };
                Message {
                    ranks,
                    round,
                    id,
                    returns,
                    created_ns: now()?.as_nanos().try_into()?,
                }
                .send(&socket, mid)?;
            }
            while let message @ Message { id: 1.., .. } = Message::receive(&socket)? {
                message.send(&socket, mids[random.random_range(0..mids.len())])?;
            }
        }
    }
    Ok(())
}

/// For each message that it passes to the lowest rank, it prints its clock before and after.
pub fn mid(high: &str) -> Result<()> {
    let (socket, low, high) = (bind(PORT)?, resolve("n1", PORT)?, resolve(high, PORT)?);
    loop {
        let message = Message::receive(&socket)?;
        if let Some(returns) = message.returns.checked_sub(1) {
            Message { returns, ..message }.send(&socket, high)?;
        } else {
            let before = now()?.as_nanos();
            message.send(&socket, low)?;
            let after = now()?.as_nanos();
            println!("{} {before} {after}", message.describe());
        }
    }
}

/// Prints each message in the order of arrival, with when it was created and when it came.
pub fn low(high: &str) -> Result<()> {
    let (socket, high) = (bind(PORT)?, resolve(high, PORT)?);
    let mut arrivals = Vec::new();
    loop {
        let message = Message::receive(&socket)?;
        arrivals.push((message, now()?.as_nanos()));
        if arrivals.len() as u64 == message.ranks - 2 {
            let lines = arrivals.drain(..).map(|(message, at)| {
                format!("{} {} {at}\n", message.describe(), message.created_ns)
            });
            print!("{}", lines.collect::<String>());
            Message::default().send(&socket, high)?;
        }
    }
}

/// Each rank sends to the one below whenever it hears from the one above, so low ranks work most.
/// The ranks are `n1`, `n2`, … Each prints its clock at the end.
pub fn stagger(rank: u64, ranks: u64, rounds: u64) -> Result<()> {
    let socket = bind(PORT)?;
    let others = if rank == 0 { 2..=ranks } else { rank..=rank };
    let others: Vec<_> = others
        .map(|index| resolve(&format!("n{index}"), PORT))
        .collect::<Result<_>>()?;
    let tell = || {
        others.iter().try_for_each(|&to| {
            Message {
                id: rank,
                ..Message::default()
            }
            .send(&socket, to)
        })
    };
    sleep_until(Duration::from_secs(1))?;
    for _ in 0..rounds {
        if rank == 0 {
            (1..ranks).try_for_each(|_| Message::receive(&socket).map(drop))?;
            tell()?;
        } else {
            tell()?;
            while Message::receive(&socket)?.id != 0 {
                tell()?;
            }
        }
    }
    println!("{}", now()?.as_nanos());
    Ok(())
}
