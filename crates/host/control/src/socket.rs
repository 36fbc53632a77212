//! What both ends do with a socket.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;
use vtsim_protocol::framing::{Decoder, encode};

/// A socket's address holds only about 100 bytes, so this reaches it through the open folder.
pub fn at_socket<T>(
    folder: &Path,
    name: &str,
    open: impl FnOnce(String) -> io::Result<T>,
) -> io::Result<T> {
    let folder = File::open(folder)?;
    open(format!("/proc/self/fd/{}/{name}", folder.as_raw_fd()))
}

pub fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut bytes = Vec::new();
    encode(message, &mut bytes).map_err(io::Error::other)?;
    stream.write_all(&bytes)
}

pub fn receive<T: DeserializeOwned>(
    mut stream: &UnixStream,
    decoder: &mut Decoder,
) -> io::Result<T> {
    let mut buffer = [0; 4096];
    loop {
        if let Some(message) = decoder.pop().map_err(io::Error::other)? {
            return Ok(message);
        }
        match stream.read(&mut buffer)? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            count => decoder.push(&buffer[..count]),
        }
    }
}
