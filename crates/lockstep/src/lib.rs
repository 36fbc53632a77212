//! The protocol by which another simulator is the network of a run. docs/simulators.md describes it.
//!
//! ```no_run
//! use vtsim_lockstep::{Connection, Header, Kind, VERSION};
//!
//! // A hub with a delay of a millisecond.
//! const DELAY_NS: u64 = 1_000_000;
//! let (mut vtctl, mut nodes, mut first_due) = (Connection::inherited()?, 0, u64::MAX);
//! loop {
//!     match vtctl.receive()? {
//!         (Header { kind: Kind::Start, node, .. }, _) => {
//!             nodes = node;
//!             vtctl.send(Header { peer: VERSION, ..Header::new(Kind::Ready, 0) }, &[])?;
//!         }
//!         (header @ Header { kind: Kind::Frame, .. }, frame) => {
//!             let time_ns = header.sent_ns + DELAY_NS;
//!             first_due = first_due.min(time_ns);
//!             for node in (0..nodes).filter(|&node| node != header.peer) {
//!                 vtctl.send(Header { kind: Kind::Deliver, node, time_ns, ..header }, &frame)?;
//!             }
//!         }
//!         (Header { kind: Kind::Run, sent_ns: quiet_until, .. }, _) => {
//!             let next_send = quiet_until.min(std::mem::replace(&mut first_due, u64::MAX));
//!             vtctl.send(Header::new(Kind::Grant, next_send.saturating_add(DELAY_NS)), &[])?;
//!         }
//!         _ => break,
//!     }
//! }
//! # std::io::Result::Ok(())
//! ```

mod ffi;

use std::io::{self, BufReader, BufWriter, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

pub const VERSION: u32 = 1;
const HEADER_BYTES: usize = 32;
const MAX_PAYLOAD_BYTES: u32 = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Start = 1,
    Ready = 2,
    Frame = 3,
    Run = 4,
    Deliver = 5,
    Grant = 6,
    End = 7,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub kind: Kind,
    pub node: u32,
    pub peer: u32,
    pub time_ns: u64,
    pub sent_ns: u64,
}

fn invalid(cause: String) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause)
}

impl Kind {
    fn from_number(number: u32) -> io::Result<Self> {
        let all = [
            Self::Start,
            Self::Ready,
            Self::Frame,
            Self::Run,
            Self::Deliver,
            Self::Grant,
            Self::End,
        ];
        all.into_iter()
            .find(|kind| *kind as u32 == number)
            .ok_or_else(|| invalid(format!("there is no record of kind {number}")))
    }
}

impl Header {
    pub fn new(kind: Kind, time_ns: u64) -> Self {
        Self {
            kind,
            node: 0,
            peer: 0,
            time_ns,
            sent_ns: 0,
        }
    }
}

pub fn write_record(mut out: impl Write, header: Header, payload: &[u8]) -> io::Result<()> {
    let length = u32::try_from(payload.len()).map_err(io::Error::other)?;
    out.write_all(
        [header.kind as u32, length, header.node, header.peer]
            .map(u32::to_le_bytes)
            .as_flattened(),
    )?;
    out.write_all(
        [header.time_ns, header.sent_ns]
            .map(u64::to_le_bytes)
            .as_flattened(),
    )?;
    out.write_all(payload)
}

pub fn read_record(mut input: impl Read) -> io::Result<(Header, Vec<u8>)> {
    let mut bytes = [0; HEADER_BYTES];
    input.read_exact(&mut bytes)?;
    let [kind, length, node, peer] =
        [0, 1, 2, 3].map(|word| u32::from_le_bytes(bytes.as_chunks().0[word]));
    let [time_ns, sent_ns] = [2, 3].map(|word| u64::from_le_bytes(bytes.as_chunks().0[word]));
    let header = Header {
        kind: Kind::from_number(kind)?,
        node,
        peer,
        time_ns,
        sent_ns,
    };
    if length > MAX_PAYLOAD_BYTES {
        return Err(invalid(format!(
            "a record of {length} bytes is over the limit of {MAX_PAYLOAD_BYTES}"
        )));
    }
    let mut payload = vec![0; length as usize];
    input.read_exact(&mut payload).map(|()| (header, payload))
}

/// A simulator's end.
pub struct Connection {
    input: BufReader<UnixStream>,
    output: BufWriter<UnixStream>,
}

impl Connection {
    /// vtctl gives the simulator a socket as its standard input.
    pub fn inherited() -> io::Result<Self> {
        let stream = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
        stream.peer_addr().map_err(|_| {
            io::Error::other("this program must be started by vtctl, as a scenario's [simulator]")
        })?;
        Ok(Self {
            input: BufReader::new(stream.try_clone()?),
            output: BufWriter::new(stream),
        })
    }

    pub fn receive(&mut self) -> io::Result<(Header, Vec<u8>)> {
        self.output.flush()?;
        read_record(&mut self.input)
    }

    /// It may wait in a buffer until the next [`Connection::receive`].
    pub fn send(&mut self, header: Header, payload: &[u8]) -> io::Result<()> {
        write_record(&mut self.output, header, payload)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_has_the_documented_bytes_and_a_broken_one_is_refused() {
        let (header, mut bytes) = (
            Header {
                kind: Kind::Deliver,
                node: 2,
                peer: 3,
                time_ns: 0x104,
                sent_ns: 6,
            },
            Vec::new(),
        );
        write_record(&mut bytes, header, b"x").unwrap();
        assert_eq!(
            bytes,
            b"\x05\0\0\0\x01\0\0\0\x02\0\0\0\x03\0\0\0\x04\x01\0\0\0\0\0\0\x06\0\0\0\0\0\0\0x"
        );
        assert_eq!(read_record(&bytes[..]).unwrap(), (header, b"x".into()));
        for place in [0, 4, 7] {
            let mut broken = bytes.clone();
            broken[place] = 0xff;
            assert!(read_record(&broken[..]).is_err());
        }
    }
}
