//! Dom0's end of [`vtsim_protocol::hostlink`].

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use nsx_abi::VirtualTime;
use tokio::time::{MissedTickBehavior, interval};
use vtsim_channel::SharedMemory;
use vtsim_libxc::Xen;
use vtsim_protocol::framing::{Decoder, encode};
use vtsim_protocol::hostlink::{
    CAPACITY, DATA_OFFSET, DOORBELL_PORT, FURTHEST, KIND, MEMORY_BYTES, MESSAGES, TO_HOST, TO_RIG,
};

use crate::clients::{Client, Commands};
use crate::clocks::Clocks;

/// On Dom0's clock, which on the exact rig counts instructions.
const CALL_PERIOD: Duration = Duration::from_millis(20);
const IVSHMEM: [(&str, &str); 2] = [("vendor", "0x1af4\n"), ("device", "0x1110\n")];

pub struct Link {
    memory: SharedMemory,
    ports: File,
}

impl Link {
    pub fn open() -> Result<Self> {
        let is_ivshmem = |device: &Path| {
            let has =
                |(name, id)| fs::read_to_string(device.join(name)).is_ok_and(|text| text == id);
            IVSHMEM.into_iter().all(has)
        };
        let mut devices = fs::read_dir("/sys/bus/pci/devices")?
            .flatten()
            .map(|entry| entry.path());
        let device = devices
            .find(|device| is_ivshmem(device))
            .context("no ivshmem device")?;
        let open = |path: &Path| File::options().read(true).write(true).open(path);
        Ok(Self {
            memory: SharedMemory::map(&open(&device.join("resource2"))?, 0, MEMORY_BYTES)?,
            ports: open(Path::new("/dev/port"))?,
        })
    }

    pub fn call(&self, kind: u32, bytes: &[u8]) -> Result<Vec<u8>> {
        self.memory.store(KIND, kind);
        self.memory.write(TO_HOST + DATA_OFFSET, bytes);
        self.memory.store(TO_HOST, bytes.len().try_into()?);
        self.ports.write_all_at(&[0], DOORBELL_PORT.into())?;
        let mut answer = Vec::new();
        let length = CAPACITY.min(self.memory.load(TO_RIG) as usize);
        self.memory.read(TO_RIG + DATA_OFFSET, length, &mut answer);
        Ok(answer)
    }
}

pub async fn serve(commands: Commands) -> Result<()> {
    let (link, xen) = (Link::open()?, Xen::open()?);
    let (client, mut events) = Client::new();
    let (mut outgoing, mut decoder) = (Vec::new(), Decoder::default());
    let mut calls = interval(CALL_PERIOD);
    calls.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let is_time = tokio::select! {
            biased;
            Some(event) = events.recv() => {
                encode(&event, &mut outgoing)?;
                event.is_urgent()
            }
            _ = calls.tick() => true,
        };
        let mut must_call = is_time || outgoing.len() >= CAPACITY;
        while must_call {
            let count = outgoing.len().min(CAPACITY);
            // Xen's own schedulers have no such time.
            let furthest = xen.furthest().unwrap_or(VirtualTime::NEVER);
            link.memory
                .write(FURTHEST, &furthest.as_nanos().to_le_bytes());
            let answer = link.call(MESSAGES, &outgoing[..count])?;
            decoder.push(&answer);
            outgoing.drain(..count);
            must_call = !outgoing.is_empty() || answer.len() == CAPACITY;
            while let Some(command) = decoder.pop()? {
                client.submit(command, &commands)?;
            }
        }
    }
}
