//! A packet in a queue.

use vtsim_plan::{LinkSettings, VirtualTime};

use crate::headers::Headers;

#[derive(Clone, Copy)]
pub struct Entry {
    /// Its slot in the forwarder.
    pub packet: usize,
    pub bytes: u32,
    pub headers: Headers,
    pub since: VirtualTime,
}

impl Entry {
    /// Whether the queue tells it of congestion by a mark, rather than by dropping it.
    pub fn takes_mark(&self, settings: &LinkSettings) -> bool {
        self.headers.is_ecn_capable && settings.marks()
    }
}
