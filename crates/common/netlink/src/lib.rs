//! The few netlink requests that Dom0 and the nodes need. Interfaces go by index.

mod ffi;
mod qdiscs;
mod redirect;
mod routes;

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkMessage};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::tc::{TcAttribute, TcHandle, TcMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};

pub use ffi::open_tap;

/// The option that makes a packet socket put a `virtio_net_hdr` before each frame.
pub const PACKET_VNET_HDR: i32 = 15;
pub use qdiscs::{QdiscChange, QdiscWatch};
pub use redirect::Redirect;
pub use routes::NewRoute;

const MAX_REQUESTS: usize = 256;

pub struct Netlink(Socket);

fn family(address: IpAddr) -> AddressFamily {
    match address {
        IpAddr::V4(_) => AddressFamily::Inet,
        IpAddr::V6(_) => AddressFamily::Inet6,
    }
}

fn link_up(index: u32, attributes: Vec<LinkAttribute>) -> LinkMessage {
    let mut link = LinkMessage::default();
    link.header.index = index;
    link.header.flags = LinkFlags::Up;
    link.header.change_mask = LinkFlags::Up;
    link.attributes = attributes;
    link
}

fn neighbour(mut message: NeighbourMessage, index: u32, mac: [u8; 6]) -> RouteNetlinkMessage {
    message.header.ifindex = index;
    message
        .attributes
        .push(NeighbourAttribute::LinkLayerAddress(mac.into()));
    RouteNetlinkMessage::NewNeighbour(message)
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        Self::with_protocol(NETLINK_ROUTE)
    }

    fn with_protocol(protocol: isize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        Ok(Self(socket))
    }

    pub fn set_up(&self, index: u32) -> io::Result<()> {
        self.request(RouteNetlinkMessage::SetLink(link_up(index, vec![])), 0)
    }

    /// The interface must be down.
    pub fn rename(&self, index: u32, name: &str) -> io::Result<()> {
        self.set(index, LinkAttribute::IfName(name.into()))
    }

    pub fn set_mtu(&self, index: u32, mtu: u32) -> io::Result<()> {
        self.set(index, LinkAttribute::Mtu(mtu))
    }

    /// Gives the interface a root qdisc of this kind, with its defaults.
    pub fn set_qdisc(&self, index: u32, kind: &str) -> io::Result<()> {
        let mut message = TcMessage::with_index(index.cast_signed());
        message.header.parent = TcHandle::ROOT;
        message.attributes.push(TcAttribute::Kind(kind.into()));
        self.request(
            RouteNetlinkMessage::NewQueueDiscipline(message),
            NLM_F_CREATE | NLM_F_REPLACE,
        )
    }

    fn set(&self, index: u32, attribute: LinkAttribute) -> io::Result<()> {
        let mut link = LinkMessage::default();
        link.header.index = index;
        link.attributes.push(attribute);
        self.request(RouteNetlinkMessage::SetLink(link), 0)
    }

    pub fn add_address(&self, index: u32, address: IpAddr, prefix_len: u8) -> io::Result<()> {
        let mut message = AddressMessage::default();
        message.header.family = family(address);
        message.header.index = index;
        message.header.prefix_len = prefix_len;
        message.attributes.push(AddressAttribute::Local(address));
        // A subnet of one or two addresses has none to spare for broadcast.
        if let (IpAddr::V4(address), ..31) = (address, prefix_len) {
            let hosts = u32::MAX.checked_shr(prefix_len.into()).unwrap_or(0);
            let broadcast = (address.to_bits() | hosts).into();
            message
                .attributes
                .push(AddressAttribute::Broadcast(broadcast));
        }
        self.request(RouteNetlinkMessage::NewAddress(message), NLM_F_CREATE)
    }

    /// Adds entries that never expire.
    pub fn add_neighbours(&self, index: u32, entries: &[(IpAddr, [u8; 6])]) -> io::Result<()> {
        let entry = |&(address, mac): &(IpAddr, [u8; 6])| {
            let mut message = NeighbourMessage::default();
            message.header.family = family(address);
            message.header.state = NeighbourState::Permanent;
            message
                .attributes
                .push(NeighbourAttribute::Destination(match address {
                    IpAddr::V4(address) => NeighbourAddress::Inet(address),
                    IpAddr::V6(address) => NeighbourAddress::Inet6(address),
                }));
            neighbour(message, index, mac)
        };
        entries.chunks(MAX_REQUESTS).try_for_each(|entries| {
            self.request_all(entries.iter().map(entry), NLM_F_CREATE | NLM_F_REPLACE)
        })
    }

    /// Creates a bridge that is down, or keeps the one of that name.
    pub fn add_bridge(&self, name: &str) -> io::Result<()> {
        let kind = LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Bridge)]);
        let mut link = LinkMessage::default();
        link.attributes = vec![LinkAttribute::IfName(name.into()), kind];
        self.request(RouteNetlinkMessage::NewLink(link), NLM_F_CREATE)
    }

    pub fn delete(&self, index: u32) -> io::Result<()> {
        self.request(RouteNetlinkMessage::DelLink(link_up(index, vec![])), 0)
    }

    /// A group is a number by which nftables rules can pick interfaces.
    pub fn set_group(&self, index: u32, group: u32) -> io::Result<()> {
        self.request(
            RouteNetlinkMessage::SetLink(link_up(index, vec![LinkAttribute::Group(group)])),
            0,
        )
    }

    pub fn add_port(&self, bridge: u32, index: u32, queue: u32, mtu: u32) -> io::Result<()> {
        let attributes = vec![
            LinkAttribute::Controller(bridge),
            LinkAttribute::TxQueueLen(queue),
            LinkAttribute::Mtu(mtu),
        ];
        self.request(RouteNetlinkMessage::SetLink(link_up(index, attributes)), 0)
    }

    /// Tells a bridge that `mac` is behind its port `index` for good.
    pub fn pin_address(&self, index: u32, mac: [u8; 6]) -> io::Result<()> {
        let mut message = NeighbourMessage::default();
        message.header.family = AddressFamily::Bridge;
        message.header.state = NeighbourState::Noarp;
        message.header.flags = NeighbourFlags::Controller | NeighbourFlags::Sticky;
        self.request(neighbour(message, index, mac), NLM_F_CREATE | NLM_F_REPLACE)
    }

    fn request(&self, message: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.request_all([message].into_iter(), flags)
    }

    /// In one system call. The kernel answers the last, and any that fails.
    fn request_all(
        &self,
        messages: impl Iterator<Item = RouteNetlinkMessage>,
        flags: u16,
    ) -> io::Result<()> {
        let (mut messages, mut bytes) = (messages.peekable(), Vec::new());
        while let Some(message) = messages.next() {
            let mut request = NetlinkMessage::from(message);
            request.header.flags = NLM_F_REQUEST
                | flags
                | if messages.peek().is_none() {
                    NLM_F_ACK
                } else {
                    0
                };
            request.finalize();
            let start = bytes.len();
            bytes.resize(start + request.buffer_len(), 0);
            request.serialize(&mut bytes[start..]);
        }
        self.0.send(&bytes, 0)?;
        self.acknowledgement()
    }

    fn acknowledgement(&self) -> io::Result<()> {
        let (bytes, _) = self.0.recv_from_full()?;
        let reply = NetlinkMessage::<RouteNetlinkMessage>::deserialize(&bytes);
        match reply.map_err(io::Error::other)?.payload {
            NetlinkPayload::Error(ack) if ack.code.is_none() => Ok(()),
            NetlinkPayload::Error(error) => Err(error.to_io()),
            _ => Err(io::Error::other(
                "the kernel did not acknowledge a netlink request",
            )),
        }
    }
}
