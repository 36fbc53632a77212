//! Adds the routes of static routing, and those of last resort for multicast.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::route::{
    RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteProtocol, RouteScope, RouteType,
};

use crate::{MAX_REQUESTS, Netlink, family};

/// Worse than what `ip route add` gives, so that a user's own route wins and does not clash.
const METRIC: u32 = 2048;
/// Linux looks here only if the main table has no route, so even a default route there wins.
const DEFAULT_TABLE: u8 = 253;

pub struct NewRoute {
    pub to: IpAddr,
    pub prefix_len: u8,
    pub gateway: IpAddr,
    pub interface: u32,
    pub source: Option<IpAddr>,
}

impl Netlink {
    /// IPv4's multicast and broadcast leave by this interface, unless another route has them.
    pub fn route_multicast(&self, interface: u32) -> io::Result<()> {
        let message = |(to, prefix_len): (Ipv4Addr, u8)| {
            let mut message = RouteMessage::default();
            message.header = RouteHeader {
                address_family: family(to.into()),
                destination_prefix_length: prefix_len,
                table: DEFAULT_TABLE,
                protocol: RouteProtocol::Boot,
                scope: RouteScope::Link,
                kind: RouteType::Unicast,
                ..RouteHeader::default()
            };
            message.attributes = vec![
                RouteAttribute::Destination(IpAddr::from(to).into()),
                RouteAttribute::Oif(interface),
            ];
            RouteNetlinkMessage::NewRoute(message)
        };
        let groups = [(Ipv4Addr::new(224, 0, 0, 0), 4), (Ipv4Addr::BROADCAST, 32)];
        self.request_all(
            groups.into_iter().map(message),
            NLM_F_CREATE | NLM_F_REPLACE,
        )
    }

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
}
