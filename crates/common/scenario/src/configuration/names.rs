//! Which addresses a node's name stands for.
//!
//! That is the node's own pair, which its `eth0` always has, unless an interface's serves better.
//! Under static routing a node with several links keeps its own, as a router has a loopback
//! address: the way to it is then the best way to the node, and not to one of its links.

use std::net::IpAddr;

use vtsim_plan::{InterfaceId, Network, NodeId};

use super::addresses::{Addresses, Family};

/// For each node.
pub struct Names(Vec<Choice>);

#[derive(Clone, Copy, Default)]
struct Choice {
    /// The interface whose addresses the name has. None for the node's own.
    named: Option<InterfaceId>,
    /// The one that an ordinary machine would have its default route on. None if it has no link.
    main: Option<InterfaceId>,
}

pub fn own_address(node: NodeId, family: Family) -> IpAddr {
    match family {
        Family::V4 => node.ipv4().into(),
        Family::V6 => node.ipv6().into(),
    }
}

impl Names {
    pub fn new(network: &Network, addresses: &Addresses, is_routed: bool) -> Self {
        let mut is_connected = vec![network.mesh.is_some(); network.interfaces.len()];
        let ends = network.links.iter().flat_map(|link| link.between);
        let radios = network.wireless.iter().flat_map(|air| air.tracks.keys());
        let ends = ends.filter_map(|end| network.interface_at(end));
        for interface in ends.chain(radios.map(|&node| node.into())) {
            is_connected[interface.index()] = true;
        }
        let choose = |node| {
            let all = network.interfaces_of(node);
            let connected: Vec<_> = all.filter(|id| is_connected[id.index()]).collect();
            let has_address = |&id: &InterfaceId| first_addresses(addresses, id).next().is_some();
            let Some(&first) = connected.first() else {
                return Choice::default();
            };
            let is_plain_eth0 = first == node.into()
                && !(network.interface(first).segment.is_some() && has_address(&first));
            let keeps_own = is_plain_eth0 || is_routed && connected.len() > 1;
            let addressed = connected.into_iter().find(has_address);
            Choice {
                named: addressed.filter(|_| !keeps_own),
                main: addressed.filter(|_| !is_plain_eth0).or(Some(first)),
            }
        };
        Self((0..).map(NodeId).take(network.nodes).map(choose).collect())
    }

    pub fn has_own_addresses(&self, node: NodeId) -> bool {
        self.0[node.index()].named.is_none()
    }

    pub fn main_interface(&self, node: NodeId) -> Option<InterfaceId> {
        self.0[node.index()].main
    }

    /// Also names each interface that has addresses, as in `r-eth1`.
    pub fn hosts(&self, network: &Network, addresses: &Addresses) -> Vec<(IpAddr, String)> {
        let mut of_interfaces = Vec::new();
        for (id, interface) in network.interface_ids().zip(&network.interfaces) {
            let name = format!("{}-{}", network.name(interface.node.into()), interface.name);
            // A node's name must not gain a meaning.
            if network.named(&name).is_empty() {
                of_interfaces
                    .extend(first_addresses(addresses, id).map(|address| (address, name.clone())));
            }
        }
        if of_interfaces.is_empty() {
            return of_interfaces;
        }
        let mut lines = Vec::new();
        for (node, choice) in (0..).map(NodeId).zip(&self.0) {
            let found: Vec<IpAddr> = match choice.named {
                Some(interface) => first_addresses(addresses, interface).collect(),
                None => Family::BOTH.map(|family| own_address(node, family)).into(),
            };
            lines.extend(
                found
                    .into_iter()
                    .map(|address| (address, network.name(node.into()).into())),
            );
        }
        [lines, of_interfaces].concat()
    }
}

fn first_addresses(addresses: &Addresses, interface: InterfaceId) -> impl Iterator<Item = IpAddr> {
    let first = move |family| Some(addresses.routable(interface, family).next()?.addr());
    Family::BOTH.into_iter().filter_map(first)
}
