//! Watches in xenstored, behind a descriptor. Static libxenstore has none to wait on.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;

use super::wire::{ERROR, Message, UNWATCH, WATCH, WATCH_EVENT};

const SOCKET: &str = "/run/xenstored/socket";

pub struct Watches {
    socket: UnixStream,
    unread: Vec<u8>,
}

impl Watches {
    pub fn open() -> io::Result<Self> {
        let socket = UnixStream::connect(SOCKET)?;
        socket.set_nonblocking(true)?;
        Ok(Self {
            socket,
            unread: Vec::new(),
        })
    }

    pub fn add(&mut self, path: &str, token: u32) -> io::Result<()> {
        self.request(WATCH, path, token)
    }

    pub fn remove(&mut self, path: &str, token: u32) -> io::Result<()> {
        self.request(UNWATCH, path, token)
    }

    fn request(&mut self, kind: u32, path: &str, token: u32) -> io::Result<()> {
        let mut bytes = Vec::new();
        Message::new(kind, format!("{path}\0{token}\0")).append_to(&mut bytes);
        self.socket.write_all(&bytes)
    }

    /// The token of the next watch that has fired.
    pub fn next(&mut self) -> io::Result<Option<u32>> {
        loop {
            while let Some(Message { kind, body, .. }) = Message::take(&mut self.unread) {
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
}

impl AsFd for Watches {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
