//! Adds routes, and saves and restores those that were added by hand.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REQUEST, NetlinkBuffer, NetlinkMessage,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::route::{
    RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteProtocol, RouteType,
};

use crate::{MAX_REQUESTS, Netlink, family};

/// Worse than what `ip route add` gives, so that a user's own route wins and does not clash.
const METRIC: u32 = 2048;
/// Places in a route's message, whose `rtmsg` follows a header of 16 bytes.
const PROTOCOL_AT: usize = 21;
const SCOPE_AT: usize = 22;
const FLAGS_AT: usize = 24;

pub struct NewRoute {
    pub to: IpAddr,
    pub prefix_len: u8,
    pub gateway: IpAddr,
    pub interface: u32,
    pub source: Option<IpAddr>,
}

/// The kernel's own message, so that nothing is lost of a route that we would not understand.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct SavedRoute(Vec<u8>);

impl Netlink {
    pub fn add_routes(&self, routes: &[NewRoute]) -> io::Result<()> {
        let message = |route: &NewRoute| {
            let mut message = RouteMessage::default();
            message.header = RouteHeader {
                address_family: family(route.to),
                destination_prefix_length: route.prefix_len,
                table: RouteHeader::RT_TABLE_MAIN,
                protocol: RouteProtocol::Static,
                kind: RouteType::Unicast,
                // The gateway may be in another subnet than the interface.
                flags: RouteFlags::Onlink,
                ..RouteHeader::default()
            };
            message.attributes = vec![
                RouteAttribute::Destination(route.to.into()),
                RouteAttribute::Gateway(route.gateway.into()),
                RouteAttribute::Oif(route.interface),
                RouteAttribute::Priority(METRIC),
            ];
            let source = route
                .source
                .map(|source| RouteAttribute::PrefSource(source.into()));
            message.attributes.extend(source);
            RouteNetlinkMessage::NewRoute(message)
        };
        let mut batches = routes.chunks(MAX_REQUESTS);
        batches.try_for_each(|routes| self.request_all(routes.iter().map(message), NLM_F_CREATE))
    }

    /// In all tables, but without those that the kernel or a routing daemon looks after. One that
    /// may lead to another's gateway comes before that one.
    pub fn static_routes(&self) -> io::Result<Vec<SavedRoute>> {
        let mut request =
            NetlinkMessage::from(RouteNetlinkMessage::GetRoute(RouteMessage::default()));
        request.header.flags = NLM_F_REQUEST | NLM_F_DUMP;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.0.send(&bytes, 0)?;
        let protocols = [RouteProtocol::Boot, RouteProtocol::Static].map(u8::from);
        let mut routes: Vec<SavedRoute> = Vec::new();
        loop {
            let (batch, _) = self.0.recv_from_full()?;
            let mut rest = &batch[..];
            while !rest.is_empty() {
                let header = NetlinkBuffer::new_checked(rest).map_err(io::Error::other)?;
                if header.message_type() != libc::RTM_NEWROUTE {
                    routes.sort_by_key(|route| std::cmp::Reverse(route.0[SCOPE_AT]));
                    return Ok(routes);
                }
                let message;
                (message, rest) = rest.split_at(header.length() as usize);
                if protocols.contains(&message[PROTOCOL_AT]) {
                    routes.push(SavedRoute::of(message));
                }
            }
        }
    }

    /// It fails if such a route is there.
    pub fn restore_route(&self, route: &SavedRoute) -> io::Result<()> {
        self.0.send(&route.0, 0)?;
        self.acknowledgement()
    }
}

impl SavedRoute {
    /// Turns the kernel's report of a route into a request for it.
    fn of(message: &[u8]) -> Self {
        let mut bytes = message.to_vec();
        NetlinkBuffer::new(&mut bytes)
            .set_flags(NLM_F_REQUEST | NLM_F_ACK | NLM_F_CREATE | NLM_F_EXCL);
        // The other flags tell of the route's state, and may not be asked for.
        let kept = RouteFlags::Onlink.bits().to_ne_bytes();
        for (byte, mask) in bytes[FLAGS_AT..].iter_mut().zip(kept) {
            *byte &= mask;
        }
        Self(bytes)
    }
}
