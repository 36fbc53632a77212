//! Adds the routes of static routing.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::route::{
    RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteProtocol, RouteType,
};

use crate::{MAX_REQUESTS, Netlink, family};

/// Worse than what `ip route add` gives, so that a user's own route wins and does not clash.
const METRIC: u32 = 2048;

pub struct NewRoute {
    pub to: IpAddr,
    pub prefix_len: u8,
    pub gateway: IpAddr,
    pub interface: u32,
    pub source: Option<IpAddr>,
}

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
}
