//! Waits for the kernel to find the node's devices, so that this is part of the boot. A clone gets
//! them only when it wakes.

use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, bail};
use vtsim_protocol::agent::Setup;

const POLL_PERIOD: Duration = Duration::from_millis(1);
const MAX_POLLS: u32 = 30_000;

pub fn await_all(setup: &Setup) -> Result<()> {
    // The kernel numbers its cards in the order in which they connect.
    let last_card = format!("/sys/class/net/eth{}", setup.named_interfaces);
    await_path(&last_card, "network card")?;
    let mut volumes = setup.volumes.iter();
    volumes.try_for_each(|volume| await_path(&volume.device(), "block device"))
}

fn await_path(path: &str, kind: &str) -> Result<()> {
    for _ in 0..MAX_POLLS {
        if Path::new(path).exists() {
            return Ok(());
        }
        sleep(POLL_PERIOD);
    }
    bail!("its kernel found no {kind}")
}
