//! vtctl's end of `vtsim-relay`, the program that carries the ranks' messages over MPI.
//!
//! It works in rounds. Every rank but 0 writes one block, and reads the answer. Rank 0 writes one
//! block to say that it is ready, reads the others' blocks in order of rank, and then writes an
//! answer to each. Empty answers end the relays.

use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use vtsim_plan::Rank;
use vtsim_protocol::blocks::{read_block, write_block};

use crate::child::{self, SocketChild};
use vtsim_results::RunError;

pub struct Relay<'a> {
    child: SocketChild<'a>,
    own: Rank,
}

impl<'a> Relay<'a> {
    pub fn start(program: &Path, own: Rank, interrupted: &'a AtomicBool) -> Result<Self, RunError> {
        // No timeout, because another rank may take any time over its window.
        let child = SocketChild::start(child::command(program), interrupted, Duration::MAX)
            .map_err(RunError::io("start MPI"))?;
        Ok(Self { child, own })
    }

    pub fn write(&mut self, block: &[u8]) -> Result<(), RunError> {
        write_block(&mut self.child, block).map_err(|_| self.failure())
    }

    pub fn read(&mut self) -> Result<Vec<u8>, RunError> {
        read_block(&mut self.child).map_err(|_| self.failure())
    }

    /// Gives it a few seconds to leave MPI in order, after the last round.
    pub fn wait_for_exit(&mut self) {
        self.child.wait_for_exit();
    }

    fn failure(&self) -> RunError {
        if self.child.is_interrupted() {
            return RunError::Interrupted;
        }
        RunError::Failed(format!(
            "rank {} has lost the others: a rank has died",
            self.own
        ))
    }
}
