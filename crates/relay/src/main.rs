//! vtctl starts this under `mpirun`, with a socket as its standard input.
//!
//! It works in rounds. Rank 0 gives its vtctl a message from each other rank, in order, and then
//! takes an answer for each. On the socket, a message is a 64-bit length and that many bytes. An
//! empty answer ends it.

use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use mpi::traits::{Communicator, Destination, Source};

fn read(mut socket: &UnixStream) -> io::Result<Vec<u8>> {
    let (mut length, mut message) = ([0; 8], Vec::new());
    socket.read_exact(&mut length)?;
    socket
        .take(u64::from_le_bytes(length))
        .read_to_end(&mut message)
        .map(|_| message)
}

fn write(mut socket: &UnixStream, message: &[u8]) -> io::Result<()> {
    socket.write_all(&[&(message.len() as u64).to_le_bytes(), message].concat())
}

/// Returns whether there is another.
fn round(world: &impl Communicator, socket: &UnixStream) -> io::Result<bool> {
    if world.rank() > 0 {
        world.process_at_rank(0).send(&read(socket)?[..]);
        let (answer, _) = world.process_at_rank(0).receive_vec();
        return write(socket, &answer).map(|()| !answer.is_empty());
    }
    // vtctl says when it is ready, because MPI spins while it waits.
    read(socket)?;
    (1..world.size())
        .try_for_each(|rank| write(socket, &world.process_at_rank(rank).receive_vec().0))?;
    (1..world.size()).try_fold(false, |_, rank| {
        let answer = read(socket)?;
        world.process_at_rank(rank).send(&answer[..]);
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
