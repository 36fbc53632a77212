//! One portal's descriptor. A packet here is a frame behind the kernel's `virtio_net_hdr`, which
//! says what offloads have left undone and is passed on unread.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::thread;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::net::if_::if_nametoindex;
use nix::sched::{CloneFlags, setns};
use nix::sys::socket::{setsockopt, sockopt};
use vtsim_netlink::Netlink;
use vtsim_plan::{Device, PortalKind, Span, VirtualTime};
use vtsim_protocol::datagram;

use crate::ffi;

const SOCKET_BUFFER_BYTES: usize = 8 << 20;
/// A batch is sent before it grows past this: on loopback, and to any other address.
const LOOPBACK_BATCH_BYTES: usize = 60_000;
const ROUTED_BATCH_BYTES: usize = 1400;

/// The packets that wait to go to a peer in one datagram.
struct Batch {
    /// How long its first packet may wait.
    wait: Span,
    max_bytes: usize,
    bytes: Vec<u8>,
}

pub struct Port {
    file: File,
    /// Only a peer has one. A device takes one packet at a time.
    batch: Option<Batch>,
    /// When the batch must go.
    pub flush_at: VirtualTime,
}

/// Calls `open` in the device's network namespace, and brings the device up.
fn in_namespace(
    device: &Device,
    open: impl FnOnce() -> io::Result<OwnedFd> + Send,
) -> io::Result<OwnedFd> {
    let enter_and_open = || {
        if let Some(path) = &device.namespace {
            let named = |error: io::Error| {
                io::Error::new(
                    error.kind(),
                    format!("namespace {}: {error}", path.display()),
                )
            };
            setns(File::open(path).map_err(named)?, CloneFlags::CLONE_NEWNET)?;
        }
        let descriptor = open()?;
        Netlink::open()?
            .set_up(if_nametoindex(device.name.as_str())?)
            .map(|()| descriptor)
    };
    // Only this thread changes its namespace.
    thread::scope(|scope| scope.spawn(enter_and_open).join())
        .map_err(|_| io::Error::other("a thread panicked"))?
}

/// A connected socket takes datagrams from its peer alone.
fn open_peer(listen: SocketAddr, peer: SocketAddr) -> io::Result<OwnedFd> {
    let socket = UdpSocket::bind(listen)?;
    socket.connect(peer)?;
    // Drop what anyone sent between the two calls.
    socket.set_nonblocking(true)?;
    while socket.recv(&mut []).is_ok() {}
    Ok(socket.into())
}

/// The far side is not there yet, or has no room. The frame is lost, as it would be on a wire.
fn is_transient(error: &io::Error) -> bool {
    let codes = [
        libc::ECONNREFUSED,
        libc::ENOBUFS,
        libc::ENETDOWN,
        libc::EIO,
        libc::EMSGSIZE,
        libc::EINVAL,
        libc::EHOSTUNREACH,
        libc::ENETUNREACH,
    ];
    error.kind() == ErrorKind::WouldBlock
        || error
            .raw_os_error()
            .is_some_and(|code| codes.contains(&code))
}

impl Port {
    pub fn open(portal: &PortalKind) -> io::Result<Self> {
        let (descriptor, batch) = match *portal {
            PortalKind::Tap(ref device) => (
                in_namespace(device, || Ok(vtsim_netlink::open_tap(&device.name)?.into()))?,
                None,
            ),
            PortalKind::Interface(ref device) => (
                in_namespace(device, || {
                    Ok(ffi::open_interface(if_nametoindex(device.name.as_str())?)?.into())
                })?,
                None,
            ),
            PortalKind::Peer {
                listen,
                peer,
                batch: wait,
            } => {
                let max_bytes = if peer.ip().is_loopback() {
                    LOOPBACK_BATCH_BYTES
                } else {
                    ROUTED_BATCH_BYTES
                };
                (
                    open_peer(listen, peer)?,
                    Some(Batch {
                        wait,
                        max_bytes,
                        bytes: Vec::new(),
                    }),
                )
            }
        };
        fcntl(&descriptor, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        // Only root may pass the system's limit, and a TAP has no such buffer.
        setsockopt(&descriptor, sockopt::RcvBufForce, &SOCKET_BUFFER_BYTES)
            .or_else(|_| setsockopt(&descriptor, sockopt::RcvBuf, &SOCKET_BUFFER_BYTES))
            .ok();
        Ok(Self {
            file: descriptor.into(),
            batch,
            flush_at: VirtualTime::NEVER,
        })
    }

    /// The packets of one read, or none if there is nothing to read.
    pub fn receive<'a>(&self, buffer: &'a mut [u8]) -> io::Result<Option<Vec<&'a [u8]>>> {
        match (&self.file).read(buffer) {
            Err(error) if is_transient(&error) => Ok(None),
            Ok(length) if self.batch.is_some() => {
                Ok(Some(datagram::packets(&buffer[..length]).collect()))
            }
            length => Ok(Some(vec![&buffer[..length?]])),
        }
    }

    /// Returns how many packets, this or earlier ones, could not be sent.
    pub fn send(&mut self, packet: &[u8], now: VirtualTime) -> io::Result<u64> {
        let Some(batch) = &self.batch else {
            return Ok(u64::from(!self.write(packet)?));
        };
        let wait = batch.wait;
        let mut lost = 0;
        if batch.bytes.len() + packet.len() > batch.max_bytes {
            lost += self.flush()?;
        }
        if let Some(batch) = &mut self.batch
            && !datagram::append(&mut batch.bytes, packet)
        {
            lost += 1;
        }
        self.flush_at = self.flush_at.min(now + wait);
        if wait == Span::ZERO {
            lost += self.flush()?;
        }
        Ok(lost)
    }

    /// Returns how many packets could not be sent.
    pub fn flush(&mut self) -> io::Result<u64> {
        self.flush_at = VirtualTime::NEVER;
        let Some(batch) = &mut self.batch else {
            return Ok(0);
        };
        let bytes = std::mem::take(&mut batch.bytes);
        if bytes.is_empty() || self.write(&bytes)? {
            return Ok(0);
        }
        Ok(datagram::packets(&bytes).count() as u64)
    }

    /// Returns false if the bytes were lost to a transient error.
    fn write(&self, bytes: &[u8]) -> io::Result<bool> {
        match (&self.file).write(bytes) {
            Err(error) if is_transient(&error) => Ok(false),
            result => result.map(|_| true),
        }
    }
}

impl AsFd for Port {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}
