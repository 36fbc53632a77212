//! Takes the place of the node's network driver, and writes nonsense into the card's rings.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use vtsim_channel::{Events, SharedMemory};

const DRIVER: &str = "/sys/bus/xen/drivers/vif";
const FRONTEND: &str = "device/vif/0";
/// From Xen's `public/io/xs_wire.h` and `xenbus.h`.
const READ: u32 = 2;
const WRITE: u32 = 11;
const INITIALISING: u32 = 1;
const AWAITING_FRONTEND: u32 = 2;
const CONNECTED: u32 = 4;
const CLOSED: u32 = 6;

const PAGE_BYTES: usize = 4096;
/// The two rings, and one page for frames.
const PAGES: u32 = 3;
const REQUESTS_MADE: usize = 0;
const RESPONSES_MADE: usize = 8;
const FIRST_SLOT: usize = 64;
const MORE_DATA: u32 = 4;

struct Store(File);

impl Store {
    fn ask(&mut self, kind: u32, body: &str) -> Result<String> {
        let header = [kind, 0, 0, body.len().try_into()?].map(u32::to_ne_bytes);
        self.0
            .write_all(&[header.as_flattened(), body.as_bytes()].concat())?;
        let mut reply = [0; 512];
        let length = self.0.read(&mut reply)?;
        let text = String::from_utf8_lossy(&reply[size_of_val(&header)..length]);
        ensure!(reply.starts_with(&header[0]), "xenstore said {text}");
        Ok(text.into())
    }

    fn write(&mut self, key: &str, value: u32) -> Result<()> {
        self.ask(WRITE, &format!("{FRONTEND}/{key}\0{value}"))
            .map(drop)
    }

    /// Goes to `state`, and waits for the backend's `answer`.
    fn change_state(&mut self, state: u32, answer: u32) -> Result<()> {
        self.write("state", state)?;
        let backend = self.ask(READ, &format!("{FRONTEND}/backend\0"))?;
        while self.ask(READ, &format!("{backend}/state\0"))? != answer.to_string() {
            sleep(Duration::from_millis(1));
        }
        Ok(())
    }
}

/// Prints how often each ring had new responses. The real driver then has the card again.
pub fn corrupt(rounds: u32) -> Result<()> {
    fs::write(format!("{DRIVER}/unbind"), "vif-0")?;
    let device = File::options()
        .read(true)
        .write(true)
        .open("/dev/xen/xenbus");
    let (mut store, events) = (Store(device?), Events::open()?);
    let ((memory, grants), port) = (
        SharedMemory::grant_to_dom0(PAGES)?,
        events.listen_for_dom0()?,
    );
    store.write("tx-ring-ref", grants[0])?;
    store.write("rx-ring-ref", grants[1])?;
    store.write("event-channel", port.0)?;
    let (mut random, mut answered) = (ChaCha8Rng::seed_from_u64(1), [0; 2]);
    for _ in 0..rounds {
        store.change_state(INITIALISING, AWAITING_FRONTEND)?;
        memory.write(0, &[0; 2 * PAGE_BYTES]);
        store.change_state(CONNECTED, CONNECTED)?;
        for _ in 0..20 {
            scribble(&memory, &grants, &mut random);
            let responses = || [0, PAGE_BYTES].map(|ring| memory.load(ring + RESPONSES_MADE));
            let before = responses();
            events.notify(port)?;
            sleep(Duration::from_micros(200));
            for (ring, after) in responses().into_iter().enumerate() {
                answered[ring] += u32::from(after != before[ring]);
            }
        }
    }
    store.change_state(CLOSED, CLOSED)?;
    println!("{} {}", answered[0], answered[1]);
    Ok(fs::write(format!("{DRIVER}/bind"), "vif-0")?)
}

/// Mostly values that are nearly right, since those get furthest. The grants include the rings' own.
fn scribble(memory: &SharedMemory, grants: &[u32], random: &mut ChaCha8Rng) {
    let mut nearly = |most: u32| match random.random_ratio(1, 40) {
        true => random.random(),
        false => random.random_range(0..=most),
    };
    let grant = |choice: u32| {
        grants
            .get(choice as usize)
            .copied()
            .unwrap_or(choice | 1 << 16)
    };
    for (ring, slot_bytes) in [(0, 12), (PAGE_BYTES, 8)] {
        let (first, count) = (memory.load(ring + REQUESTS_MADE), nearly(4));
        for counter in (0..count.min(4)).map(|number| first.wrapping_add(number)) {
            let slot = ring + FIRST_SLOT + counter as usize % 256 * slot_bytes;
            let (reference, flags) = (grant(nearly(PAGES - 1)), nearly(MORE_DATA));
            let words = match ring {
                0 => vec![reference, nearly(4096) | flags << 16, nearly(2000) << 16],
                _ => vec![counter, reference],
            };
            for (index, word) in words.into_iter().enumerate() {
                memory.store(slot + 4 * index, word);
            }
        }
        memory.store(ring + REQUESTS_MADE, first.wrapping_add(count));
    }
    // So that the frames have somewhere to go.
    let page = [&[0xff; 6][..], &[2; PAGE_BYTES - 6]].concat();
    memory.write(2 * PAGE_BYTES, &page);
}
