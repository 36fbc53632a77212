//! vtctl starts this under `mpirun`, with a socket as its standard input.
//!
//! It works in rounds. Rank 0 gives its vtctl a block from each other rank, in order, and then
//! takes an answer for each. An empty answer ends it.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use mpi::traits::{Communicator, Destination, Source};
use vtsim_protocol::blocks::{read_block, write_block};

/// MPI counts in 31 bits, so a block goes in pieces. A shorter one is its last.
const PIECE_BYTES: usize = 1 << 20;

fn send(to: &impl Destination, block: &[u8]) {
    let pieces = block.chunks_exact(PIECE_BYTES);
    let last = pieces.remainder();
    pieces.chain([last]).for_each(|piece| to.send(piece));
}

fn receive(from: &impl Source) -> Vec<u8> {
    let mut block = Vec::new();
    loop {
        let (piece, _) = from.receive_vec();
        block.extend_from_slice(&piece);
        if piece.len() < PIECE_BYTES {
            return block;
        }
    }
}

/// Returns whether there is another.
fn round(world: &impl Communicator, socket: &UnixStream) -> io::Result<bool> {
    if world.rank() > 0 {
        send(&world.process_at_rank(0), &read_block(socket)?);
        let answer = receive(&world.process_at_rank(0));
        return write_block(socket, &answer).map(|()| !answer.is_empty());
    }
    // vtctl says when it is ready, because MPI spins while it waits.
    read_block(socket)?;
    (1..world.size())
        .try_for_each(|rank| write_block(socket, &receive(&world.process_at_rank(rank))))?;
    (1..world.size()).try_fold(false, |_, rank| {
        let answer = read_block(socket)?;
        send(&world.process_at_rank(rank), &answer);
        Ok(!answer.is_empty())
    })
}

fn main() -> io::Result<()> {
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let universe = mpi::initialize().ok_or_else(|| io::Error::other("MPI did not start"))?;
    loop {
        match round(&universe.world(), &socket) {
            Ok(true) => {}
            Ok(false) => return Ok(()),
            // vtctl has gone. An orderly end would wait for the other ranks.
            Err(_) => std::process::exit(1),
        }
    }
}
