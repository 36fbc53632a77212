//! Works out what each node sets up before time 0: its interfaces, their addresses, and its routes.

mod addresses;
mod names;
mod paths;
mod routes;

use std::net::IpAddr;

use vtsim_plan::{InterfaceSettings, Network, NodeId};

use crate::error::Mistake;
use crate::network::Wiring;
use crate::node_list::NodeList;
use crate::sysctls;
use addresses::Addresses;

/// What static routing sets, ahead of the node's own sysctls. A router answers from the address
/// that the packet came to, so that traceroute shows the way there. An `eth0` with several
/// links forwards by the way that a packet came in, which must bring no redirect.
const ROUTER_SYSCTLS: [(&str, &str); 5] = [
    ("net/ipv4/ip_forward", "1"),
    ("net/ipv6/conf/all/forwarding", "1"),
    ("net/ipv4/icmp_errors_use_inbound_ifaddr", "1"),
    ("net/ipv4/conf/all/send_redirects", "0"),
    ("net/ipv4/conf/eth0/send_redirects", "0"),
];

/// Fills in the nodes' configurations, and returns [`vtsim_plan::Scenario::hosts`].
pub fn complete(
    node_list: &mut NodeList,
    wiring: &Wiring,
) -> Result<Vec<(IpAddr, String)>, Mistake> {
    let network = &wiring.network;
    let mtus = mtus(network);
    let mut addresses = Addresses::given(network, &wiring.addresses, &mtus)?;
    if let Some(key) = wiring.static_routing {
        if !node_list.is_of_machines() {
            return Err(key.wrong("does not apply to portals"));
        }
        addresses
            .fill_in(network)
            .map_err(|cause| key.mistake(cause))?;
    }
    let names = names::Names::new(network, &addresses, wiring.static_routing.is_some());
    let mut router = wiring
        .static_routing
        .map(|key| (key, routes::Router::new(network, &addresses, &names)));
    for ((id, node), section) in (0..)
        .map(NodeId)
        .zip(&mut node_list.nodes)
        .zip(&node_list.sections)
    {
        let configuration = &mut node.configuration;
        let settings = network
            .interfaces_of(id)
            .map(|interface| InterfaceSettings {
                name: network.interface(interface).name.clone(),
                mtu: mtus[interface.index()],
                addresses: addresses.of(interface).to_vec(),
            });
        configuration.interfaces = settings.collect();
        let mut numbered = network.interfaces_of(id).zip(0..);
        let main = numbered.find(|&(it, _)| Some(it) == names.main_interface(id));
        configuration.multicast_interface = main.map_or(0, |(_, number)| number);
        if let [only] = &configuration.interfaces[..]
            && only.mtu.is_none()
            && only.addresses.is_empty()
            && network.interface(id.into()).segment.is_none()
        {
            configuration.interfaces.clear();
        }
        if let Some((key, router)) = &mut router {
            configuration.routes = router.routes_of(id).map_err(|cause| key.mistake(cause))?;
            let sysctls = ROUTER_SYSCTLS.map(|(path, value)| (path.into(), value.into()));
            configuration.sysctls.splice(..0, sysctls);
        }
        section.read("sysctl", |table| sysctls::check_interfaces(table, node))?;
    }
    Ok(names.hosts(network, &addresses))
}

/// For each interface, that of its link, its radio or the mesh.
fn mtus(network: &Network) -> Vec<Option<u32>> {
    let mut mtus = vec![network.mesh.as_ref().and_then(|mesh| mesh.mtu); network.interfaces.len()];
    if let Some(air) = &network.wireless {
        for node in air.tracks.keys() {
            mtus[node.index()] = air.settings.mtu;
        }
    }
    for link in &network.links {
        let mtu = link
            .directions
            .iter()
            .flatten()
            .find_map(|settings| settings.mtu);
        for end in link
            .between
            .iter()
            .filter_map(|&end| network.interface_at(end))
        {
            mtus[end.index()] = mtu.or(mtus[end.index()]);
        }
    }
    mtus
}
