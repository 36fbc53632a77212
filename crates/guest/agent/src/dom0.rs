//! The agent's end of its channel to nnc-daemon.

use std::os::fd::{AsFd, BorrowedFd};

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use vtsim_channel::{Events, Stream};
use vtsim_protocol::agent::{FromAgent, ToAgent};
use vtsim_protocol::framing::{Decoder, encode};

pub struct Dom0 {
    events: Events,
    stream: Stream,
    decoder: Decoder,
}

impl Dom0 {
    pub fn connect() -> Result<Self> {
        let events = Events::open()?;
        let (stream, offer) = Stream::offer(&events)?;
        println!("{offer}");
        Ok(Self {
            events,
            stream,
            decoder: Decoder::default(),
        })
    }

    /// Returns once all of it is in the ring. The node's clock stands while Dom0 makes room.
    pub fn send(&mut self, message: &FromAgent) -> Result<()> {
        let mut bytes = Vec::new();
        encode(message, &mut bytes)?;
        self.stream.send(&self.events, &bytes)?;
        while self.stream.has_backlog() {
            self.wait()?;
        }
        Ok(())
    }

    /// Call this when the descriptor is readable.
    pub fn receive(&mut self) -> Result<()> {
        self.events.take_pending()?;
        self.decoder.push(&self.stream.exchange(&self.events)?);
        Ok(())
    }

    pub fn next_message(&mut self) -> Result<Option<ToAgent>> {
        Ok(self.decoder.pop()?)
    }

    pub fn wait_for_message(&mut self) -> Result<ToAgent> {
        loop {
            match self.next_message()? {
                Some(message) => return Ok(message),
                None => self.wait()?,
            }
        }
    }

    fn wait(&mut self) -> Result<()> {
        poll(
            &mut [PollFd::new(self.as_fd(), PollFlags::POLLIN)],
            PollTimeout::NONE,
        )?;
        self.receive()
    }
}

impl AsFd for Dom0 {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}
