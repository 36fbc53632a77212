//! The agent's end of its channel to nnc-daemon.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use vtsim_channel::{Events, Stream};
use vtsim_protocol::agent::{FromAgent, ToAgent};
use vtsim_protocol::framing::{Decoder, encode};

/// Only in ordinary time can the ring still be full after Dom0 has been notified.
const RETRY_PERIOD: Duration = Duration::from_micros(50);

pub struct Dom0 {
    sender: Arc<Sender>,
    decoder: Decoder,
}

/// The half that all threads share.
pub struct Sender {
    events: Events,
    stream: Mutex<Stream>,
}

impl Sender {
    /// Returns once all of it is in the ring. The node's clock stands while Dom0 makes room.
    pub fn send(&self, message: &FromAgent) -> Result<()> {
        let mut bytes = Vec::new();
        encode(message, &mut bytes)?;
        let mut stream = self.stream();
        stream.send(&self.events, &bytes)?;
        while stream.has_backlog() {
            if !stream.send(&self.events, &[])? {
                sleep(RETRY_PERIOD);
            }
        }
        Ok(())
    }

    fn stream(&self) -> MutexGuard<'_, Stream> {
        self.stream.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Dom0 {
    pub fn connect() -> Result<Self> {
        let events = Events::open()?;
        let (stream, offer) = Stream::offer(&events)?;
        println!("{offer}");
        let stream = Mutex::new(stream);
        Ok(Self {
            sender: Arc::new(Sender { events, stream }),
            decoder: Decoder::default(),
        })
    }

    pub fn sender(&self) -> Arc<Sender> {
        self.sender.clone()
    }

    pub fn send(&self, message: &FromAgent) -> Result<()> {
        self.sender.send(message)
    }

    /// Call this when the descriptor is readable.
    pub fn receive(&mut self) -> Result<()> {
        let events = &self.sender.events;
        events.take_pending()?;
        self.decoder.push(&self.sender.stream().exchange(events)?);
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
        self.sender.events.as_fd()
    }
}
