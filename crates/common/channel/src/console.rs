//! Dom0's end of a node's kernel console.

use std::io;

use crate::events::{Events, Port};
use crate::memory::SharedMemory;
use crate::ring::Ring;

/// The grant that the toolstack sets aside for the console's page.
const CONSOLE_GRANT: u32 = 0;

/// The output half of `struct xencons_interface`.
const OUTPUT: Ring = Ring {
    data: 1024,
    size: 2048,
    consumed: 3080,
    produced: 3084,
};

pub struct Console {
    memory: SharedMemory,
    port: Port,
}

impl Console {
    pub fn attach(events: &Events, domain: u32, remote: Port) -> io::Result<Self> {
        Ok(Self {
            memory: SharedMemory::map_grants(domain, &[CONSOLE_GRANT])?,
            port: events.connect(domain, remote)?,
        })
    }

    pub fn port(&self) -> Port {
        self.port
    }

    /// Linux polls for room in this ring, so it needs no notification.
    pub fn drain(&self) -> Vec<u8> {
        let mut text = Vec::new();
        OUTPUT.read(&self.memory, &mut text);
        text
    }
}
