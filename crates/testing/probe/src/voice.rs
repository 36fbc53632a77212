//! One end of some voice calls: for each, G.711's 172 bytes of RTP every 20 ms.

use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow};

use crate::timers::{now, sleep_until};
use crate::udp::{bind, resolve};

const PORT: u16 = 5004;
const PACKET_BYTES: usize = 172;
const PACKETS_PER_SECOND: u32 = 50;
const LENGTH: Duration = Duration::from_secs(1);

/// The peer does the same at the same time. Prints the calls, the packets that it sent and
/// received, and their median delay.
pub fn call(peer: &str, calls: u32, begin: Duration) -> Result<()> {
    let (socket, peer, packets) = (
        bind(PORT)?,
        resolve(peer, PORT)?,
        calls * PACKETS_PER_SECOND,
    );
    sleep_until(begin.saturating_sub(LENGTH / 10))?;
    socket.set_read_timeout(Some(LENGTH / 2))?;
    let mut delays = Vec::new();
    thread::scope(|scope| {
        let talker = scope.spawn(|| {
            (0..packets).try_for_each(|number| -> Result<()> {
                sleep_until(begin + LENGTH * number / packets)?;
                let mut packet = [0; PACKET_BYTES];
                packet[..16].copy_from_slice(&now()?.as_nanos().to_le_bytes());
                Ok(socket.send_to(&packet, peer).map(drop)?)
            })
        });
        let mut sent = [0; 16];
        while socket.recv(&mut sent).is_ok() {
            delays.push(now()?.as_nanos().saturating_sub(u128::from_le_bytes(sent)));
        }
        talker.join().map_err(|_| anyhow!("the talker panicked"))?
    })?;
    delays.sort_unstable();
    println!(
        "{calls} {packets} {} {}",
        delays.len(),
        delays.get(delays.len() / 2).unwrap_or(&0)
    );
    Ok(())
}
