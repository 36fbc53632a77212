//! What a backend needs for its handshake in xenstore: the states of a device, and watches behind a
//! descriptor. Static libxenstore has no descriptor to wait on.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;

/// From Xen's `public/io/xenbus.h`.
pub const INITIALISING: u32 = 1;
pub const AWAITING_FRONTEND: u32 = 2;
pub const INITIALISED: u32 = 3;
pub const CONNECTED: u32 = 4;
pub const CLOSING: u32 = 5;
pub const CLOSED: u32 = 6;
pub const RECONFIGURING: u32 = 7;
pub const RECONFIGURED: u32 = 8;

const SOCKET: &str = "/run/xenstored/socket";
/// Kinds of message, from Xen's `public/io/xs_wire.h`.
const WATCH: u32 = 4;
const UNWATCH: u32 = 5;
const WATCH_EVENT: u32 = 15;
const ERROR: u32 = 16;
/// The kind, two numbers that a watch does not need, and the length of what follows.
const HEADER_BYTES: usize = 16;

pub struct StoreWatch {
    socket: UnixStream,
    unread: Vec<u8>,
}

impl StoreWatch {
    pub fn open() -> io::Result<Self> {
        let socket = UnixStream::connect(SOCKET)?;
        socket.set_nonblocking(true)?;
        Ok(Self {
            socket,
            unread: Vec::new(),
        })
    }

    /// It fires once at the start.
    pub fn add(&mut self, path: &str, token: u16) -> io::Result<()> {
        self.request(WATCH, path, token)
    }

    pub fn remove(&mut self, path: &str, token: u16) -> io::Result<()> {
        self.request(UNWATCH, path, token)
    }

    fn request(&mut self, kind: u32, path: &str, token: u16) -> io::Result<()> {
        let body = format!("{path}\0{token}\0");
        let header = [kind, 0, 0, body.len().try_into().map_err(io::Error::other)?];
        let header = header.map(u32::to_ne_bytes);
        self.socket
            .write_all(&[header.as_flattened(), body.as_bytes()].concat())
    }

    /// The token of the next watch that has fired.
    pub fn next(&mut self) -> io::Result<Option<u16>> {
        loop {
            while let Some((kind, body)) = self.next_message() {
                let token = body.split_terminator('\0').next_back().unwrap_or_default();
                match kind {
                    WATCH_EVENT => return token.parse().map(Some).map_err(io::Error::other),
                    ERROR => return Err(io::Error::other(format!("xenstored said {token}"))),
                    _ => {}
                }
            }
            let mut buffer = [0; 1024];
            match self.socket.read(&mut buffer) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(length) => self.unread.extend_from_slice(&buffer[..length]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                Err(error) => return Err(error),
            }
        }
    }

    fn next_message(&mut self) -> Option<(u32, String)> {
        let (header, rest) = self.unread.split_first_chunk::<HEADER_BYTES>()?;
        let [kind, length] = [0, 3].map(|word| u32::from_ne_bytes(header.as_chunks().0[word]));
        let body = String::from_utf8_lossy(rest.get(..length as usize)?).into();
        self.unread.drain(..HEADER_BYTES + length as usize);
        Some((kind, body))
    }
}

impl AsFd for StoreWatch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
