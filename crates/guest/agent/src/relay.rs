//! Passes on to Dom0 all that the node's programs write.

use std::os::fd::{AsFd, BorrowedFd};

use anyhow::Result;
use vtsim_protocol::agent::{FromAgent, Stream};

use crate::dom0::Dom0;
use crate::ffi;
use crate::output::Output;
use crate::reports::{self, SdkFile};

pub struct Relay {
    pub outputs: Vec<Output>,
    sdk_file: Option<SdkFile>,
}

impl Relay {
    pub fn new() -> Result<Self> {
        let mut outputs = Vec::new();
        let sdk_file = reports::create(&mut outputs)?;
        Ok(Self { outputs, sdk_file })
    }

    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        let outputs = self.outputs.iter().map(AsFd::as_fd);
        outputs.chain(self.sdk_file.iter().map(AsFd::as_fd))
    }

    /// `ready` says for each of the [`Relay::descriptors`] whether it is readable.
    pub fn pass_on(&mut self, dom0: &mut Dom0, ready: &[bool]) -> Result<()> {
        for (output, _) in self
            .outputs
            .iter_mut()
            .zip(ready)
            .filter(|(_, ready)| **ready)
        {
            read_once(output, dom0)?;
        }
        if ready.get(self.outputs.len()) == Some(&true) {
            // From now on it must come between a write and the next program's truncation.
            ffi::take_priority().ok();
            self.drain_sdk_file(dom0)?;
        }
        self.outputs.retain(|output| output.is_open);
        Ok(())
    }

    pub fn pass_on_all(&mut self, dom0: &mut Dom0) -> Result<()> {
        for output in &mut self.outputs {
            for _ in 0..output.reads_to_empty()? {
                read_once(output, dom0)?;
            }
        }
        self.drain_sdk_file(dom0)
    }

    fn drain_sdk_file(&self, dom0: &mut Dom0) -> Result<()> {
        match &self.sdk_file {
            Some(file) => {
                file.drain(|bytes| dom0.send(&FromAgent::Output(Stream::SdkOutput, bytes)))
            }
            None => Ok(()),
        }
    }
}

fn read_once(output: &mut Output, dom0: &mut Dom0) -> Result<()> {
    match output.read()? {
        bytes if bytes.is_empty() => Ok(()),
        bytes => dom0.send(&FromAgent::Output(output.stream, bytes)),
    }
}
