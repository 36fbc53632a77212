//! Static routes: from each node, the best way to every subnet and every named address.
//!
//! Most nodes of a large network are *leaves*, with one link. The leaves in one place have the same
//! routes, so only the first is searched from.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use vtsim_plan::{InterfaceId, IpNet, Network, NodeId, Route, Vertex};

use super::addresses::{Addresses, Family};
use super::names::{Names, own_address};
use super::paths::{FirstHop, Graph, Paths};

/// For all nodes together.
const MAX_ROUTES: usize = 1_000_000;
/// Up to this, each name has a route of its own, which is easier to read. Past it they are aggregated.
const MAX_NODES_WITHOUT_AGGREGATION: usize = 1000;

/// All that a leaf's routes depend on, besides its own interface and address.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    /// With the leaf's subnets.
    Switch(Vertex, Vec<IpNet>),
    /// The leaf is a host, and this node is at the far end of its link.
    Router(NodeId),
}

pub struct Router<'a> {
    network: &'a Network,
    addresses: &'a Addresses,
    names: &'a Names,
    graph: Graph<'a>,
    routes: usize,
    /// The routes of the first leaf in each place.
    of_leaves: BTreeMap<(Place, Family), Vec<Route>>,
}

impl<'a> Router<'a> {
    pub fn new(network: &'a Network, addresses: &'a Addresses, names: &'a Names) -> Self {
        Self {
            network,
            addresses,
            names,
            graph: Graph::new(network),
            routes: 0,
            of_leaves: BTreeMap::new(),
        }
    }

    pub fn routes_of(&mut self, node: NodeId) -> Result<Vec<Route>, String> {
        let mut routes = Vec::new();
        for family in Family::BOTH {
            routes.extend(match self.graph.only_link(node) {
                Some((out, _)) if !self.addresses.carries(out, family) => Vec::new(),
                Some((out, far)) => self.of_leaf(out, far, family),
                None => self.search(node, family, true),
            });
        }
        self.routes += routes.len();
        if self.routes > MAX_ROUTES {
            return Err(format!(
                "static routing would need over {MAX_ROUTES} routes; run a routing daemon instead"
            ));
        }
        Ok(routes)
    }

    fn search(&self, node: NodeId, family: Family, may_aggregate: bool) -> Vec<Route> {
        let is_usable = |id| self.addresses.carries(id, family);
        let paths = self.graph.paths_from(node, is_usable);
        let mut to_nodes = self.to_nodes(node, &paths, family);
        if may_aggregate && self.network.nodes > MAX_NODES_WITHOUT_AGGREGATION {
            to_nodes = aggregated(&to_nodes);
        }
        [self.to_subnets(node, &paths, family), to_nodes].concat()
    }

    /// The leaf's link leads from `out` to `far`.
    fn of_leaf(&mut self, out: InterfaceId, far: Vertex, family: Family) -> Vec<Route> {
        let own = self.network.interface(out);
        let peer = self.network.interface_at(far);
        let place = match peer {
            None => Place::Switch(far, self.subnets_of(own.node, family).collect()),
            // Each such leaf needs its own search, and only the limit on routes bounds their time.
            Some(_) if self.names.has_own_addresses(own.node) => {
                return self.search(own.node, family, false);
            }
            Some(peer) => Place::Router(self.network.interface(peer).node),
        };
        let key = (place, family);
        let Some(of_first) = self.of_leaves.get(&key) else {
            let routes = self.search(own.node, family, true);
            // With no default route, the first leaf may be on all the subnets, and the next not.
            if peer.is_none() || routes.iter().any(|route| route.to.prefix_len() == 0) {
                self.of_leaves.insert(key, routes.clone());
            }
            return routes;
        };
        let gateway = peer.and_then(|peer| self.addresses.routable(peer, family).next());
        let adapted = of_first.iter().map(|route| Route {
            to: route.to,
            gateway: gateway.map_or(route.gateway, |it| it.addr()),
            interface: own.number,
            source: route.source.map(|_| own_address(own.node, family)),
        });
        adapted.collect()
    }

    fn subnets_of(&self, node: NodeId, family: Family) -> impl Iterator<Item = IpNet> {
        let interfaces = self.network.interfaces_of(node);
        interfaces
            .flat_map(move |id| self.addresses.routable(id, family))
            .map(|address| address.trunc())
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
        let mut best = BTreeMap::new();
        for (&node, &path) in paths {
            for subnet in self.subnets_of(node, family) {
                best.entry(subnet)
                    .and_modify(|other| *other = path.min(*other))
                    .or_insert(path);
            }
        }
        for subnet in self.subnets_of(source, family) {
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

/// The fewest routes that lead to just the same addresses, each by the same way as before.
fn aggregated(routes: &[Route]) -> Vec<Route> {
    let mut by_way = BTreeMap::<_, Vec<IpNet>>::new();
    for route in routes {
        let way = (route.gateway, route.interface, route.source);
        by_way.entry(way).or_default().push(route.to);
    }
    let mut fewer = Vec::new();
    for ((gateway, interface, source), addresses) in by_way {
        fewer.extend(IpNet::aggregate(&addresses).into_iter().map(|to| Route {
            to,
            gateway,
            interface,
            source,
        }));
    }
    fewer
}
