//! A packet socket on every interface, which sees whole frames and can send them again.
//!
//! It is open even when nobody wants the bytes. A held frame would pin its sender's pages and stall
//! it after about 90, but while any packet socket listens the kernel copies each frame out first.

use std::collections::{BTreeMap, VecDeque};
use std::io::IoSliceMut;
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;
use nix::libc::{
    self, BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, ETH_P_ALL, PACKET_OUTGOING, SKF_AD_OFF,
    SKF_AD_PKTTYPE,
};
use nix::sys::socket::{
    ControlMessageOwned, LinkAddr, MsgFlags, recvmsg, sendto, setsockopt, sockopt,
};
use nix::sys::time::TimeValLike;
use nix::{setsockopt_impl, sockopt_impl};
use socket2::{Domain, SockFilter, Socket, Type};
use vtsim_frames::{OFFLOAD_HEADER_BYTES, Offload};
use vtsim_netlink::PACKET_VNET_HDR;

use super::wire::with_tag;

const MAX_FRAME_BYTES: usize = 1 << 16;
const SOCKET_BUFFER_BYTES: usize = 16 << 20;
/// How many frames are kept from one interface. On a Xen host, most are never asked for.
const MAX_SEEN: usize = 4096;

sockopt_impl!(
    OffloadHeader,
    SetOnly,
    libc::SOL_PACKET,
    PACKET_VNET_HDR,
    bool
);
sockopt_impl!(
    Details,
    SetOnly,
    libc::SOL_PACKET,
    libc::PACKET_AUXDATA,
    bool
);

/// A frame that has come in.
struct Seen {
    /// By Dom0's wall clock, to the microsecond, as the queues have it too.
    at: SystemTime,
    /// Without a VLAN tag, as the queues count it.
    length: usize,
    bytes: Rc<[u8]>,
    is_new: bool,
}

pub struct Tap {
    socket: Socket,
    /// Empty while it is not listening.
    buffer: Vec<u8>,
    /// By interface, oldest first. There is more than one only if senders are not held.
    seen: BTreeMap<usize, VecDeque<Seen>>,
    addresses: BTreeMap<usize, LinkAddr>,
}

fn instruction(code: u32, skip_if_true: u8, value: u32) -> Result<SockFilter> {
    Ok(SockFilter::new(code.try_into()?, skip_if_true, 0, value))
}

impl Tap {
    pub fn open() -> Result<Self> {
        let protocol = i32::from(u16::try_from(ETH_P_ALL)?.to_be());
        let socket = Socket::new(
            Domain::PACKET,
            Type::RAW.nonblocking(),
            Some(protocol.into()),
        );
        let socket = socket.context("cannot open a packet socket")?;
        socket.attach_filter(&[instruction(BPF_RET, 0, 0)?])?;
        setsockopt(&socket, OffloadHeader, &true)?;
        setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BUFFER_BYTES)?;
        setsockopt(&socket, sockopt::SndBufForce, &SOCKET_BUFFER_BYTES)?;
        Ok(Self {
            socket,
            buffer: Vec::new(),
            seen: BTreeMap::new(),
            addresses: BTreeMap::new(),
        })
    }

    /// From now on it keeps every frame that comes in.
    pub fn listen(&mut self) -> Result<()> {
        if !self.buffer.is_empty() {
            return Ok(());
        }
        self.buffer.resize(MAX_FRAME_BYTES, 0);
        setsockopt(&self.socket, sockopt::ReceiveTimestamp, &true)?;
        setsockopt(&self.socket, Details, &true)?;
        Ok(self.socket.attach_filter(&[
            instruction(
                BPF_LD | BPF_ABS,
                0,
                (SKF_AD_OFF + SKF_AD_PKTTYPE).cast_unsigned(),
            )?,
            instruction(BPF_JMP | BPF_JEQ, 1, PACKET_OUTGOING.into())?,
            instruction(BPF_RET, 0, u32::MAX)?,
            instruction(BPF_RET, 0, 0)?,
        ])?)
    }

    /// The bytes of a queued frame, and whether it is the first copy to be asked for. Frames must
    /// be asked for in the order in which they came in.
    pub fn find(
        &mut self,
        interface: u32,
        at: Option<SystemTime>,
        length: u32,
        has_copies: bool,
    ) -> Result<Option<(Rc<[u8]>, bool)>> {
        while !self.buffer.is_empty() && self.read()? {}
        let Some(seen) = self.seen.get_mut(&(interface as usize)) else {
            return Ok(None);
        };
        let is_it =
            |frame: &Seen| frame.length == length as usize && at.is_none_or(|at| frame.at == at);
        let Some(place) = seen.iter().position(is_it) else {
            return Ok(None);
        };
        let found = (
            seen[place].bytes.clone(),
            std::mem::take(&mut seen[place].is_new),
        );
        seen.drain(..place + usize::from(!has_copies));
        Ok(Some(found))
    }

    /// Returns whether there was a frame.
    fn read(&mut self) -> Result<bool> {
        let mut space = nix::cmsg_space!(libc::timeval, libc::tpacket_auxdata);
        let mut buffers = [IoSliceMut::new(&mut self.buffer)];
        let received = match recvmsg::<LinkAddr>(
            self.socket.as_raw_fd(),
            &mut buffers,
            Some(&mut space),
            MsgFlags::empty(),
        ) {
            Err(Errno::EAGAIN) => return Ok(false),
            result => result?,
        };
        let (mut at, mut details) = (SystemTime::UNIX_EPOCH, Vec::new());
        for message in received.cmsgs()? {
            match message {
                ControlMessageOwned::ScmTimestamp(time) => {
                    at += Duration::from_micros(time.num_microseconds().try_into()?)
                }
                ControlMessageOwned::Unknown(message) => details = message.data_bytes,
                _ => {}
            }
        }
        let (length, source) = (
            received.bytes,
            received.address.context("a frame came from nowhere")?,
        );
        // Netback drops a frame whose checksum lies outside it, so there is none of those.
        if let Some((header, frame)) = self.buffer[..length].split_first_chunk_mut()
            && Offload(*header).finish_checksum(frame).is_some()
        {
            let seen = self.seen.entry(source.ifindex()).or_default();
            seen.push_back(Seen {
                at,
                length: frame.len(),
                bytes: with_tag(frame, &details).into(),
                is_new: true,
            });
            seen.drain(..seen.len().saturating_sub(MAX_SEEN));
        }
        Ok(true)
    }

    /// Straight to the interface, past the bridge and the queues.
    pub fn send(&mut self, interface: u32, frame: &[u8]) -> Result<()> {
        let interface = interface as usize;
        if !self.addresses.contains_key(&interface) {
            let links = getifaddrs()?.filter_map(|entry| entry.address?.as_link_addr().copied());
            self.addresses = links.map(|address| (address.ifindex(), address)).collect();
        }
        let address = self
            .addresses
            .get(&interface)
            .context("a node's interface is gone")?;
        let packet = [&[0; OFFLOAD_HEADER_BYTES], frame].concat();
        match sendto(self.socket.as_raw_fd(), &packet, address, MsgFlags::empty()) {
            // The node takes no frames, which its interface's counts will show.
            Ok(_) | Err(Errno::ENOBUFS | Errno::EAGAIN | Errno::ENETDOWN) => Ok(()),
            Err(error) => Err(error).context("cannot send a copy of a frame"),
        }
    }
}
