//! Dom0's end of a node's ring to xenstore.

use std::io;

use crate::events::{Events, Port};
use crate::memory::SharedMemory;
use crate::ring::Ring;

/// The grant that the toolstack sets aside for the ring's page.
const STORE_GRANT: u32 = 1;

/// The halves of `struct xenstore_domain_interface`.
const REQUESTS: Ring = Ring {
    data: 0,
    size: 1024,
    consumed: 2048,
    produced: 2052,
};
const REPLIES: Ring = Ring {
    data: 1024,
    size: 1024,
    consumed: 2056,
    produced: 2060,
};

pub struct StoreRing {
    memory: SharedMemory,
    port: Port,
}

impl StoreRing {
    pub fn attach(events: &Events, domain: u32, remote: Port) -> io::Result<Self> {
        Ok(Self {
            memory: SharedMemory::map_grants(domain, &[STORE_GRANT])?,
            port: events.connect(domain, remote)?,
        })
    }

    pub fn port(&self) -> Port {
        self.port
    }

    /// Appends what the node has sent to `requests`, and returns whether there was any.
    pub fn read(&self, requests: &mut Vec<u8>) -> bool {
        REQUESTS.read(&self.memory, requests) > 0
    }

    /// Removes from `replies` as much as fits, and returns whether there was any.
    pub fn write(&self, replies: &mut Vec<u8>) -> bool {
        let count = REPLIES.write(&self.memory, replies);
        replies.drain(..count);
        count > 0
    }
}
