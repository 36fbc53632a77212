//! Static routes: from each node, the best way to every subnet and every named address.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use vtsim_plan::{IpNet, Network, NodeId, Route};

use super::addresses::{Addresses, Family};
use super::names::{Names, own_address};
use super::paths::{FirstHop, Graph, Paths};

/// For all nodes together.
const MAX_ROUTES: usize = 1_000_000;

pub struct Router<'a> {
    network: &'a Network,
    addresses: &'a Addresses,
    names: &'a Names,
    graph: Graph<'a>,
    routes: usize,
}

impl<'a> Router<'a> {
    pub fn new(network: &'a Network, addresses: &'a Addresses, names: &'a Names) -> Self {
        Self {
            network,
            addresses,
            names,
            graph: Graph::new(network),
            routes: 0,
        }
    }

    pub fn routes_of(&mut self, node: NodeId) -> Result<Vec<Route>, String> {
        let mut routes = Vec::new();
        for family in Family::BOTH {
            let paths = self
                .graph
                .paths_from(node, |id| self.addresses.carries(id, family));
            routes.extend(self.to_subnets(node, &paths, family));
            routes.extend(self.to_nodes(node, &paths, family));
        }
        self.routes += routes.len();
        if self.routes > MAX_ROUTES {
            return Err(format!(
                "static routing would need over {MAX_ROUTES} routes; run a routing daemon instead"
            ));
        }
        Ok(routes)
    }

    fn route(&self, to: IpNet, hop: FirstHop, family: Family) -> Option<Route> {
        let gateway = hop.gateway?;
        let next = self.network.interface(gateway);
        Some(Route {
            to,
            gateway: match next.segment {
                Some(_) => self.addresses.routable(gateway, family).next()?.addr(),
                None => own_address(next.node, family),
            },
            interface: self.network.interface(hop.out).number,
            source: None,
        })
    }

    /// Each leads to the nearest node on the subnet. A node with one link and one gateway gets a
    /// default route instead.
    fn to_subnets(&self, source: NodeId, paths: &Paths, family: Family) -> Vec<Route> {
        let subnets_of = |node| {
            let interfaces = self.network.interfaces_of(node);
            interfaces
                .flat_map(|id| self.addresses.routable(id, family))
                .map(|address| address.trunc())
        };
        let mut best = BTreeMap::new();
        for (&node, &path) in paths {
            for subnet in subnets_of(node) {
                best.entry(subnet)
                    .and_modify(|other| *other = path.min(*other))
                    .or_insert(path);
            }
        }
        for subnet in subnets_of(source) {
            best.remove(&subnet);
        }
        let routes = best
            .into_iter()
            .filter_map(|(subnet, (_, hop))| self.route(subnet, hop, family));
        let mut routes: Vec<Route> = routes.collect();
        let is_host = !self.names.has_own_addresses(source);
        if is_host
            && routes
                .windows(2)
                .all(|pair| pair[0].gateway == pair[1].gateway)
        {
            routes.truncate(1);
            let anywhere: IpAddr = match family {
                Family::V4 => Ipv4Addr::UNSPECIFIED.into(),
                Family::V6 => Ipv6Addr::UNSPECIFIED.into(),
            };
            routes
                .iter_mut()
                .for_each(|route| route.to = IpNet::new_assert(anywhere, 0));
        }
        routes
    }

    /// To the nodes whose names stand for their own addresses. Between two of them both ways use
    /// those, so that an answer comes from the address that was asked.
    fn to_nodes(&self, source: NodeId, paths: &Paths, family: Family) -> Vec<Route> {
        let has_own =
            self.names.has_own_addresses(source) && self.addresses.carries(source.into(), family);
        // IPv6 picks the source that is most like the destination. So an `eth0` on a segment calls
        // a node's own address from its own, though its name stands for the segment's.
        let calls_from_own = |node: NodeId| {
            let is_on_segment = self.network.interface(node.into()).segment.is_some();
            family == Family::V6 && has_own && is_on_segment
        };
        let named = paths
            .iter()
            .filter(|(node, _)| self.names.has_own_addresses(**node) || calls_from_own(**node));
        let routes = named.filter_map(|(&node, &(_, hop))| {
            self.route(own_address(node, family).into(), hop, family)
        });
        routes
            .filter(|route| route.to.addr() != route.gateway)
            .map(|route| Route {
                source: has_own.then(|| own_address(source, family)),
                ..route
            })
            .collect()
    }
}
