//! Small frames through two peered instances, with batches between them and without.
//!
//! This program is the peer at both outer ends, so it needs no devices and no root.

use std::fs;
use std::net::UdpSocket;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use vtsim_frames::OFFLOAD_HEADER_BYTES;
use vtsim_protocol::datagram;

use crate::Figures;
use crate::run::beside;

const FRAMES_PER_BURST: usize = 50;
const BURSTS_IN_FLIGHT: usize = 4;

fn frames_per_second(batch: &str, seconds: u64) -> Result<f64> {
    let sockets = [(); 6]
        .map(|()| UdpSocket::bind("127.0.0.1:0"))
        .into_iter()
        .collect::<Result<Vec<_>, _>>()?;
    let ports = sockets
        .iter()
        .map(|socket| Ok(socket.local_addr()?.port()))
        .collect::<Result<Vec<_>>>()?;
    let (source, sink) = (sockets[0].try_clone()?, sockets[5].try_clone()?);
    drop(sockets);
    let (folder, mut instances) = (tempfile::tempdir()?, Vec::new());
    for (name, [outer, outside, inner, other]) in [("a", [1, 0, 2, 3]), ("b", [4, 5, 3, 2])] {
        let portal = |name: &str, listen: usize, peer: usize| {
            format!(
                "[[portal]]\nname = '{name}'\nlisten = {}\npeer = {}\n",
                ports[listen], ports[peer]
            )
        };
        let portals =
            portal("outer", outer, outside) + "batch = '20us'\n" + &portal("inner", inner, other);
        fs::write(
            folder.path().join(name),
            format!(
                "stop = '{}s'\n[network]\nlatency = 0\n{portals}batch = '{batch}'",
                seconds + 2
            ),
        )?;
        instances.push(
            Command::new(beside("vtctl")?)
                .args(["emulate", name])
                .current_dir(&folder)
                .stdout(Stdio::null())
                .spawn()?,
        );
    }
    std::thread::sleep(Duration::from_secs(1));

    let (mut burst, mut buffer) = (Vec::new(), vec![0; 1 << 16]);
    for _ in 0..FRAMES_PER_BURST {
        datagram::append(&mut burst, &[1; OFFLOAD_HEADER_BYTES + 64]);
    }
    sink.set_read_timeout(Some(Duration::from_secs(1)))?;
    let (began, mut sent, mut received) = (Instant::now(), 0, 0);
    while began.elapsed() < Duration::from_secs(seconds) {
        while sent - received < BURSTS_IN_FLIGHT * FRAMES_PER_BURST {
            source.send_to(&burst, ("127.0.0.1", ports[1]))?;
            sent += FRAMES_PER_BURST;
        }
        let length = sink.recv(&mut buffer)?;
        received += datagram::packets(&buffer[..length]).count();
    }
    let rate = received as f64 / began.elapsed().as_secs_f64();
    for mut instance in instances {
        ensure!(instance.wait()?.success(), "an instance failed");
    }
    Ok(rate)
}

pub fn all(quick: bool) -> Result<Figures> {
    let seconds = if quick { 1 } else { 5 };
    let (single, batched) = (
        frames_per_second("0", seconds)?,
        frames_per_second("20us", seconds)?,
    );
    Ok(vec![
        ("single_frames_per_s".into(), single),
        ("batched_frames_per_s".into(), batched),
        ("gain".into(), batched / single),
    ])
}
