//! vtctl starts this under `mpirun`, with a socket as its standard input. With `--check` it only
//! loads MPI.
//!
//! It works in rounds. Rank 0 gives its vtctl a block from each other rank, in order, and then
//! takes an answer for each. An empty answer ends it.

mod mpi;

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::process::exit;
use std::{env, io};

use vtsim_protocol::blocks::{read_block, write_block};

use mpi::{Mpi, World};

/// MPI counts in 31 bits, so a block goes in pieces. A shorter one is its last.
const PIECE_BYTES: usize = 1 << 20;

struct Relay {
    world: World,
    socket: UnixStream,
    piece: Vec<u8>,
}

impl Relay {
    /// Passes vtctl's next block on to `rank`, and returns whether it had any bytes.
    fn send(&self, rank: i32) -> io::Result<bool> {
        let block = read_block(&self.socket)?;
        let pieces = block.chunks_exact(PIECE_BYTES);
        let last = pieces.remainder();
        for piece in pieces.chain([last]) {
            self.world.send(rank, piece)?;
        }
        Ok(!block.is_empty())
    }

    /// Passes the next block from `rank` on to vtctl, and returns whether it had any bytes.
    fn receive(&mut self, rank: i32) -> io::Result<bool> {
        let mut block = Vec::new();
        loop {
            let piece = self.world.receive(rank, &mut self.piece)?;
            block.extend_from_slice(piece);
            if piece.len() < PIECE_BYTES {
                return write_block(&self.socket, &block).map(|()| !block.is_empty());
            }
        }
    }

    /// Returns whether there is another.
    fn round(&mut self) -> io::Result<bool> {
        if self.world.rank > 0 {
            self.send(0)?;
            return self.receive(0);
        }
        // vtctl says when it is ready, because MPI spins while it waits.
        read_block(&self.socket)?;
        for rank in 1..self.world.size {
            self.receive(rank)?;
        }
        (1..self.world.size).try_fold(false, |_, rank| self.send(rank))
    }
}

fn main() -> io::Result<()> {
    let mpi = Mpi::load().unwrap_or_else(|error| {
        eprintln!("{error}");
        exit(1)
    });
    if env::args().any(|argument| argument == "--check") {
        exit(0);
    }
    let mut relay = Relay {
        socket: UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?),
        world: mpi.start(),
        piece: vec![0; PIECE_BYTES],
    };
    loop {
        match relay.round() {
            Ok(true) => {}
            Ok(false) => break,
            // vtctl has gone. An orderly end would wait for the other ranks.
            Err(_) => exit(1),
        }
    }
    relay.world.finish();
    Ok(())
}
