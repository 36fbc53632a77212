//! Hears of each root qdisc that is set or deleted.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_core::{NLA_HEADER_SIZE, NetlinkBuffer, NlasIterator};
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};

/// Places in a `tcmsg`, and its length.
const INTERFACE_AT: usize = 4;
const PARENT_AT: usize = 12;
const HEADER_BYTES: usize = 20;
const ROOT: u32 = u32::MAX;
/// The place of the drops in a `tc_stats`.
const DROPS_AT: usize = 12;
const CAKE_RATE: u16 = 2;

pub enum QdiscChange {
    Set {
        interface: u32,
        kind: String,
        /// Whether it is CAKE with a `bandwidth`.
        has_rate: bool,
    },
    Deleted {
        interface: u32,
        drops: u32,
    },
}

/// Readable when there may be a change.
pub struct QdiscWatch(Socket);

impl QdiscWatch {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind(&SocketAddr::new(0, libc::RTMGRP_TC.cast_unsigned()))?;
        socket.set_non_blocking(true)?;
        socket.set_no_enobufs(true)?;
        Ok(Self(socket))
    }

    /// Those since the last call.
    pub fn changes(&self) -> io::Result<Vec<QdiscChange>> {
        let mut changes = Vec::new();
        loop {
            let batch = match self.0.recv_from_full() {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(changes),
                result => result?.0,
            };
            let mut rest = &batch[..];
            while let Ok(message) = NetlinkBuffer::new_checked(rest) {
                changes.extend(change_in(message.message_type(), message.payload()));
                rest = &rest[message.length() as usize..];
            }
        }
    }
}

impl AsFd for QdiscWatch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

fn word(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

fn attribute(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    let mut all = NlasIterator::new(attributes).map_while(Result::ok);
    let found = all.find(|it| it.kind() == kind)?;
    let length = found.length().into();
    found.into_inner().get(NLA_HEADER_SIZE..length)
}

/// Only these few attributes are read, so that no qdisc's own options can be in the way.
fn change_in(message_kind: u16, message: &[u8]) -> Option<QdiscChange> {
    (word(message, PARENT_AT)? == ROOT).then_some(())?;
    let (interface, attributes) = (word(message, INTERFACE_AT)?, message.get(HEADER_BYTES..)?);
    match message_kind {
        libc::RTM_NEWQDISC => {
            let kind = String::from_utf8_lossy(attribute(attributes, libc::TCA_KIND)?);
            let kind = kind.trim_end_matches('\0').to_owned();
            let options = attribute(attributes, libc::TCA_OPTIONS).filter(|_| kind == "cake");
            let rate = options.and_then(|options| attribute(options, CAKE_RATE));
            Some(QdiscChange::Set {
                interface,
                kind,
                has_rate: rate.is_some_and(|rate| rate != [0; 8]),
            })
        }
        libc::RTM_DELQDISC => Some(QdiscChange::Deleted {
            interface,
            drops: word(attribute(attributes, libc::TCA_STATS)?, DROPS_AT)?,
        }),
        _ => None,
    }
}
