//! A packet socket on every interface, which sees whole frames and can send them again.
//!
//! It is open even when nobody wants the bytes. A held frame would pin its sender's pages and stall
//! it after about 90, but while any packet socket listens the kernel copies each frame out first.

use std::collections::BTreeMap;
use std::os::fd::AsRawFd;
use std::rc::Rc;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;
use nix::libc::{
    self, BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, ETH_P_ALL, PACKET_OUTGOING, SKF_AD_OFF,
    SKF_AD_PKTTYPE,
};
use nix::sys::socket::{LinkAddr, MsgFlags, recvfrom, sendto, setsockopt, sockopt};
use nix::{setsockopt_impl, sockopt_impl};
use socket2::{Domain, SockFilter, Socket, Type};

const MAX_FRAME_BYTES: usize = 1 << 16;
const SOCKET_BUFFER_BYTES: usize = 16 << 20;

/// The kernel's `virtio_net_hdr`, which comes before each frame, both ways.
const OFFLOAD_HEADER_BYTES: usize = 10;
const PACKET_VNET_HDR: i32 = 15;
const NEEDS_CHECKSUM: u8 = 1;

sockopt_impl!(
    OffloadHeader,
    SetOnly,
    libc::SOL_PACKET,
    PACKET_VNET_HDR,
    bool
);

/// Netfront cannot be told to fill in TCP's and UDP's checksums over IPv4, so this does.
fn finish_checksum(packet: &mut [u8]) -> Option<&[u8]> {
    let (header, frame) = packet.split_first_chunk_mut::<OFFLOAD_HEADER_BYTES>()?;
    let [start, offset] =
        [6, 8].map(|at| usize::from(u16::from_le_bytes([header[at], header[at + 1]])));
    if header[0] & NEEDS_CHECKSUM != 0 {
        let words = frame
            .get(start..)?
            .chunks(2)
            .map(|pair| u16::from_be_bytes([pair[0], *pair.get(1).unwrap_or(&0)]));
        let sum = words.fold(0_u16, |sum, word| {
            let (sum, carry) = sum.overflowing_add(word);
            sum + u16::from(carry)
        });
        // To UDP, zero means that there is none.
        let checksum = if sum == u16::MAX { sum } else { !sum };
        frame
            .get_mut(start + offset..start + offset + 2)?
            .copy_from_slice(&checksum.to_be_bytes());
    }
    Some(frame)
}

pub struct Tap {
    socket: Socket,
    /// Empty while it is not listening.
    buffer: Vec<u8>,
    /// By interface: the last frame in, and whether it has yet to be asked for.
    latest: BTreeMap<usize, (Rc<[u8]>, bool)>,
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
            latest: BTreeMap::new(),
            addresses: BTreeMap::new(),
        })
    }

    /// From now on it keeps every frame that comes in.
    pub fn listen(&mut self) -> Result<()> {
        self.buffer.resize(MAX_FRAME_BYTES, 0);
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

    /// The frame that a held sender has just sent, and whether this is the first time of asking.
    pub fn latest_from(&mut self, interface: u32) -> Result<Option<(Rc<[u8]>, bool)>> {
        while !self.buffer.is_empty() {
            match recvfrom::<LinkAddr>(self.socket.as_raw_fd(), &mut self.buffer) {
                Err(Errno::EAGAIN) => break,
                result => {
                    let (length, source) = result?;
                    let interface = source.context("a frame came from nowhere")?.ifindex();
                    let frame = finish_checksum(&mut self.buffer[..length])
                        .context("a frame's checksum lies outside it")?;
                    self.latest.insert(interface, (frame.into(), true));
                }
            }
        }
        let latest = self.latest.get_mut(&(interface as usize));
        Ok(latest.map(|(bytes, is_new)| (bytes.clone(), std::mem::take(is_new))))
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
        sendto(
            self.socket.as_raw_fd(),
            &[&[0; OFFLOAD_HEADER_BYTES], frame].concat(),
            address,
            MsgFlags::empty(),
        )
        .context("cannot send a copy of a frame")?;
        Ok(())
    }
}
