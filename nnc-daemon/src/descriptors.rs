//! Waits for descriptors that other crates own.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use anyhow::{Context, Result};
use nfq::Queue;
use nix::sys::socket::{NetlinkAddr, getsockname};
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

/// nfq keeps its descriptor to itself, but a new one always takes the lowest free number.
pub fn open_queue() -> Result<(Queue, OwnedFd)> {
    let number = File::open("/dev/null")?.as_raw_fd();
    let queue = Queue::open()?;
    getsockname::<NetlinkAddr>(number).context("nfq's socket is not where it was expected")?;
    // SAFETY: the call above shows that the descriptor is open, and `queue` keeps it so.
    let socket = unsafe { BorrowedFd::borrow_raw(number) }.try_clone_to_owned()?;
    Ok((queue, socket))
}

impl AsFd for Watch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
