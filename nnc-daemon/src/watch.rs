//! Lets tokio wait for a descriptor that something else owns and reads.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

const INTEREST: Interest = Interest::READABLE.add(Interest::ERROR);

pub struct Watch(AsyncFd<OwnedFd>);

impl Watch {
    pub fn new(source: impl AsFd) -> io::Result<Self> {
        let copy = source.as_fd().try_clone_to_owned()?;
        // SAFETY: the copy is ours alone, and stays open until the watch is dropped.
        Ok(Self(unsafe {
            AsyncFd::register_with_interest(copy, INTEREST)
        }?))
    }

    /// After this, read until there is no more: only new input ends the next wait.
    pub async fn readable(&self) -> io::Result<()> {
        self.0.ready(INTEREST).await?.clear_ready();
        Ok(())
    }
}
