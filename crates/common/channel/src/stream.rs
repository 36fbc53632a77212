//! A two-way byte stream. The node offers it on its console, and Dom0 accepts.

use std::{fmt, io};

use crate::events::{Events, Port};
use crate::memory::{PAGE_BYTES, SharedMemory};
use crate::ring::Ring;

const PAGES: u32 = 19;
const OFFER_PREFIX: &str = "vtsim-agent: channel";

/// One direction: its ring, and a flag that the writer sets while it waits for room.
#[derive(Clone, Copy)]
struct Lane {
    ring: Ring,
    writer_waits: usize,
}

const TO_NODE: Lane = lane(0, 1, 2);
const TO_DOM0: Lane = lane(64, 3, 16);

const fn lane(counters: usize, first_page: usize, pages: u32) -> Lane {
    Lane {
        ring: Ring {
            data: first_page * PAGE_BYTES,
            size: pages << PAGE_BYTES.trailing_zeros(),
            consumed: counters,
            produced: counters + 4,
        },
        writer_waits: counters + 8,
    }
}

/// Prints as one line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offer {
    port: Port,
    grants: Vec<u32>,
}

impl fmt::Display for Offer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{OFFER_PREFIX} {}", self.port.0)?;
        self.grants
            .iter()
            .try_for_each(|grant| write!(formatter, " {grant}"))?;
        write!(formatter, ".")
    }
}

impl Offer {
    pub fn find_in(console: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(console);
        let (numbers, _) = text.split_once(OFFER_PREFIX)?.1.split_once('.')?;
        let mut numbers = numbers.split_whitespace().map(|word| word.parse().ok());
        let offer = Self {
            port: Port(numbers.next()??),
            grants: numbers.collect::<Option<_>>()?,
        };
        Some(offer).filter(|offer| offer.grants.len() == PAGES as usize)
    }
}

pub struct Stream {
    memory: SharedMemory,
    port: Port,
    outgoing: Lane,
    incoming: Lane,
    backlog: Vec<u8>,
    /// How much of that has gone. A long message would otherwise be moved once for each piece.
    sent: usize,
}

impl Stream {
    pub fn offer(events: &Events) -> io::Result<(Self, Offer)> {
        let (memory, grants) = SharedMemory::grant_to_dom0(PAGES)?;
        let port = events.listen_for_dom0()?;
        Ok((
            Self::new(memory, port, TO_DOM0, TO_NODE),
            Offer { port, grants },
        ))
    }

    pub fn accept(events: &Events, domain: u32, offer: &Offer) -> io::Result<Self> {
        let memory = SharedMemory::map_grants(domain, &offer.grants)?;
        let port = events.connect(domain, offer.port)?;
        Ok(Self::new(memory, port, TO_NODE, TO_DOM0))
    }

    fn new(memory: SharedMemory, port: Port, outgoing: Lane, incoming: Lane) -> Self {
        Self {
            memory,
            port,
            outgoing,
            incoming,
            backlog: Vec::new(),
            sent: 0,
        }
    }

    pub fn port(&self) -> Port {
        self.port
    }

    /// Sends what fits, and returns whether anything did. The rest follows in the next call, or in
    /// [`Stream::exchange`].
    pub fn send(&mut self, events: &Events, bytes: &[u8]) -> io::Result<bool> {
        self.backlog.extend_from_slice(bytes);
        let has_sent = self.flush();
        if has_sent {
            events.notify(self.port)?;
        }
        Ok(has_sent)
    }

    pub fn has_backlog(&self) -> bool {
        !self.backlog.is_empty()
    }

    /// Call this when the port fires. Sends more of the backlog, and returns what has arrived.
    pub fn exchange(&mut self, events: &Events) -> io::Result<Vec<u8>> {
        let mut received = Vec::new();
        let made_room = self.incoming.ring.read(&self.memory, &mut received) > 0;
        let peer_waits = made_room && self.memory.load(self.incoming.writer_waits) != 0;
        if self.flush() || peer_waits {
            events.notify(self.port)?;
        }
        Ok(received)
    }

    fn flush(&mut self) -> bool {
        if !self.has_backlog() {
            return false;
        }
        // The flag goes up first, so that a reader cannot make room unnoticed.
        self.memory.store(self.outgoing.writer_waits, 1);
        let written = self
            .outgoing
            .ring
            .write(&self.memory, &self.backlog[self.sent..]);
        self.sent += written;
        if self.sent == self.backlog.len() {
            self.backlog.clear();
            self.sent = 0;
        }
        self.memory
            .store(self.outgoing.writer_waits, self.has_backlog().into());
        written > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offer_is_found_only_once_it_is_whole() {
        let offer = Offer {
            port: Port(9),
            grants: (100..100 + PAGES).collect(),
        };
        let console = format!("[ 0.1] booting\r\n{offer}");
        assert_eq!(Offer::find_in(console.as_bytes()), Some(offer));
        assert_eq!(
            Offer::find_in(&console.as_bytes()[..console.len() - 2]),
            None
        );
    }
}
