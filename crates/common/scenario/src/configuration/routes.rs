//! Static routes: from each node, the way of least latency to every subnet and every named address.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use vtsim_plan::{InterfaceId, IpNet, Network, NodeId, Route, Span, Vertex};

use super::addresses::{Addresses, Family};
use super::names::{Names, own_address};

/// For all nodes together.
const MAX_ROUTES: usize = 1_000_000;

/// Less is better, in this order: links that start down, latency, and links. The last grows with
/// every link, so the routes have no loop.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Cost(u32, Span, u32);

/// How a path starts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct FirstHop {
    out: InterfaceId,
    /// None until the path has reached another node.
    gateway: Option<InterfaceId>,
}

pub struct Router<'a> {
    network: &'a Network,
    addresses: &'a Addresses,
    names: &'a Names,
    /// For each vertex, where its links lead.
    outlets: Vec<Vec<(Vertex, Cost)>>,
    routes: usize,
}

impl<'a> Router<'a> {
    pub fn new(network: &'a Network, addresses: &'a Addresses, names: &'a Names) -> Self {
        let mut outlets = vec![Vec::new(); network.names.len()];
        for link in &network.links {
            let [a, b] = link.between;
            for ([from, to], settings) in [[a, b], [b, a]].into_iter().zip(&link.directions) {
                let cost = settings
                    .as_ref()
                    .map(|settings| Cost((!settings.up).into(), settings.latency, 1));
                outlets[from.index()].extend(cost.map(|cost| (to, cost)));
            }
        }
        Self {
            network,
            addresses,
            names,
            outlets,
            routes: 0,
        }
    }

    pub fn routes_of(&mut self, node: NodeId) -> Result<Vec<Route>, String> {
        let mut routes = Vec::new();
        for family in Family::BOTH {
            let paths = self.paths_from(node, family);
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

    /// For each other node that can be reached, the cost and the start of the best path.
    fn paths_from(&self, source: NodeId, family: Family) -> BTreeMap<NodeId, (Cost, FirstHop)> {
        let mut paths = BTreeMap::new();
        let mut has_left = vec![false; self.outlets.len()];
        let mut frontier = BinaryHeap::new();
        let mut leave = |frontier: &mut BinaryHeap<_>,
                         from: Vertex,
                         Cost(down, latency, links),
                         hop: FirstHop| {
            let is_usable = |vertex| {
                self.network
                    .interface_at(vertex)
                    .is_none_or(|id| self.addresses.carries(id, family))
            };
            if is_usable(from) && !std::mem::replace(&mut has_left[from.index()], true) {
                for &(to, more) in self.outlets[from.index()]
                    .iter()
                    .filter(|(to, _)| is_usable(*to))
                {
                    frontier.push(Reverse((
                        Cost(down + more.0, latency + more.1, links + more.2),
                        hop,
                        to,
                    )));
                }
            }
        };
        for out in self.network.interfaces_of(source) {
            leave(
                &mut frontier,
                out.into(),
                Cost::default(),
                FirstHop { out, gateway: None },
            );
        }
        while let Some(Reverse((cost, mut hop, vertex))) = frontier.pop() {
            let Some(interface) = self.network.interface_at(vertex) else {
                leave(&mut frontier, vertex, cost, hop);
                continue;
            };
            let node = self.network.interface(interface).node;
            if node != source && !paths.contains_key(&node) {
                hop.gateway.get_or_insert(interface);
                paths.insert(node, (cost, hop));
                for out in self.network.interfaces_of(node) {
                    leave(&mut frontier, out.into(), cost, hop);
                }
            }
        }
        paths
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
    fn to_subnets(
        &self,
        source: NodeId,
        paths: &BTreeMap<NodeId, (Cost, FirstHop)>,
        family: Family,
    ) -> Vec<Route> {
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
    fn to_nodes(
        &self,
        source: NodeId,
        paths: &BTreeMap<NodeId, (Cost, FirstHop)>,
        family: Family,
    ) -> Vec<Route> {
        let has_own =
            self.names.has_own_addresses(source) && self.addresses.carries(source.into(), family);
        let named = paths
            .iter()
            .filter(|(node, _)| self.names.has_own_addresses(**node));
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
