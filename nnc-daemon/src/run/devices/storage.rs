//! The daemon's end of [`vtsim_protocol::storage`].

use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use vtsim_disk::blkif::MAX_REQUEST_BYTES;
use vtsim_protocol::blocks::{read_block, write_block};
use vtsim_protocol::framing::encode;
use vtsim_protocol::hostlink::{CAPACITY, STORAGE};
use vtsim_protocol::storage::{Access, Order};

use crate::hostlink::Link;

/// A batch of this size has room for any one more order.
const FULL_BATCH_BYTES: usize = CAPACITY - 2 * MAX_REQUEST_BYTES;

enum Transport {
    HostLink(Link),
    Socket(UnixStream),
}

pub struct Storage {
    transport: Transport,
    /// The orders since the last call. Only a read needs an answer, so the others wait for one.
    batch: Vec<u8>,
}

impl Storage {
    pub fn open(socket: Option<&Path>) -> Result<Self> {
        let transport = match socket {
            Some(path) => Transport::Socket(UnixStream::connect(path)?),
            None => Transport::HostLink(Link::open()?),
        };
        Ok(Self {
            transport,
            batch: Vec::new(),
        })
    }

    /// Returns what it reads.
    pub fn order(&mut self, order: &Order) -> Result<Vec<u8>> {
        encode(order, &mut self.batch)?;
        match order.access {
            Access::Read { length, .. } => {
                let bytes = self.call()?;
                ensure!(bytes.len() == length as usize, "vtctl's answer is cut off");
                Ok(bytes)
            }
            _ if self.batch.len() >= FULL_BATCH_BYTES => self.call(),
            _ => Ok(Vec::new()),
        }
    }

    /// Sends the orders that wait.
    pub fn call(&mut self) -> Result<Vec<u8>> {
        let answer = match &self.transport {
            Transport::HostLink(link) => link.call(STORAGE, &self.batch)?,
            Transport::Socket(socket) => write_block(socket, &self.batch)
                .and_then(|()| read_block(socket))
                .context("vtctl no longer serves the nodes' disks")?,
        };
        self.batch.clear();
        Ok(answer)
    }
}
