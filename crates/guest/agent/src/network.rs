//! Gives the node its interfaces, addresses and routes.

use std::collections::BTreeMap;
use std::fs;
use std::net::IpAddr;

use anyhow::{Context, Result};
use nix::ifaddrs::getifaddrs;
use nix::net::if_::if_nametoindex;
use vtsim_netlink::{Netlink, NewRoute};
use vtsim_plan::{
    Configuration, FIRST_INTERFACE, IPV4_PREFIX_LEN, IPV6_PREFIX_LEN, InterfaceSettings, NodeId,
    Route,
};
use vtsim_protocol::agent::Setup;

use crate::cards::has_our_driver;
use crate::{ffi, hosts};

const DEFAULT_QDISC: &str = "net/core/default_qdisc";

/// ETHTOOL_STSO, SGSO, SGRO and STXCSUM. Only with these off does the stock driver send each frame
/// as it would be on a wire.
const OFFLOADS: [u32; 4] = [0x1f, 0x24, 0x2c, 0x17];

/// For each interface. With these the node sends nothing of its own accord after time 0.
const IPV6_SETTINGS: [(&str, &str); 3] = [
    ("accept_dad", "0"),
    ("router_solicitations", "0"),
    ("mldv2_unsolicited_report_interval", "10"),
];

pub struct Network {
    netlink: Netlink,
    /// The kernel's index of each interface, by its number.
    pub indexes: Vec<u32>,
}

/// Until the scenario's name for it is known. None of those has a dot.
fn provisional_name(number: usize) -> String {
    format!("vif.{number}")
}

impl Network {
    /// Does what every run from this boot has in common. Only `eth0` comes up.
    pub fn boot(setup: &Setup, known_nodes: u16) -> Result<Self> {
        hosts::name_node(&setup.name)?;
        fs::write("/proc/sys/net/ipv4/ping_group_range", "0 2147483647")?;
        let netlink = Netlink::open()?;
        let network = Self {
            indexes: find_interfaces(&netlink, setup)?,
            netlink,
        };
        network.netlink.set_up(if_nametoindex("lo")?)?;
        network.bring_up_first(setup, known_nodes)?;
        Ok(network)
    }

    fn bring_up_first(&self, setup: &Setup, known_nodes: u16) -> Result<()> {
        let (netlink, index) = (&self.netlink, self.indexes[0]);
        prepare(FIRST_INTERFACE)?;
        netlink.set_up(index)?;
        netlink.add_address(index, setup.id.ipv4().into(), IPV4_PREFIX_LEN)?;
        netlink.add_address(index, setup.id.ipv6().into(), IPV6_PREFIX_LEN)?;
        netlink.route_multicast(index)?;
        // Our driver fills in each of these when it is needed.
        if !has_our_driver() {
            let ids = (0..known_nodes).map(NodeId);
            let entries = |other: NodeId| {
                [IpAddr::from(other.ipv4()), other.ipv6().into()]
                    .map(|address| (address, other.mac().0))
            };
            let entries: Vec<_> = ids.filter(|&id| id != setup.id).flat_map(entries).collect();
            netlink.add_neighbours(index, &entries)?;
        }
        Ok(())
    }

    pub fn configure(&self, configuration: &Configuration) -> Result<()> {
        for (interface, &index) in configuration.interfaces.iter().zip(&self.indexes) {
            self.configure_interface(interface, index)
                .with_context(|| format!("cannot configure {}", interface.name))?;
        }
        let main = self.indexes[usize::from(configuration.multicast_interface)];
        self.netlink.route_multicast(main)?;
        let new_route = |route: &Route| NewRoute {
            to: route.to.addr(),
            prefix_len: route.to.prefix_len(),
            gateway: route.gateway,
            interface: self.indexes[usize::from(route.interface)],
            source: route.source,
        };
        let routes: Vec<_> = configuration.routes.iter().map(new_route).collect();
        self.netlink
            .add_routes(&routes)
            .context("cannot add the static routes")
    }

    /// Linux gives its default qdisc only to interfaces that come up later, and ours are up.
    pub fn follow_default_qdisc(&self, sysctls: &[(String, String)]) -> Result<()> {
        for (_, kind) in sysctls.iter().filter(|(path, _)| path == DEFAULT_QDISC) {
            for &index in &self.indexes {
                self.netlink
                    .set_qdisc(index, kind)
                    .with_context(|| format!("cannot use the qdisc {kind}"))?;
            }
        }
        Ok(())
    }

    fn configure_interface(&self, interface: &InterfaceSettings, index: u32) -> Result<()> {
        if interface.name != FIRST_INTERFACE {
            self.netlink.rename(index, &interface.name)?;
            prepare(&interface.name)?;
        }
        if let Some(mtu) = interface.mtu {
            self.netlink.set_mtu(index, mtu)?;
        }
        self.netlink.set_up(index)?;
        for address in &interface.addresses {
            self.netlink
                .add_address(index, address.addr(), address.prefix_len())?;
        }
        Ok(())
    }
}

/// The kernel names its cards in the order in which they connect, so they are told by their addresses.
fn find_interfaces(netlink: &Netlink, setup: &Setup) -> Result<Vec<u32>> {
    if setup.named_interfaces == 0 {
        return Ok(vec![if_nametoindex(FIRST_INTERFACE)?]);
    }
    let links = getifaddrs()?.filter_map(|entry| entry.address?.as_link_addr().copied());
    let by_address: BTreeMap<_, _> = links.map(|link| (link.addr(), link.ifindex())).collect();
    let mut indexes = Vec::new();
    for number in 0..=setup.named_interfaces {
        let index = by_address.get(&Some(setup.id.mac_of(number).0));
        let index =
            u32::try_from(*index.with_context(|| format!("interface {number} is missing"))?)?;
        netlink.rename(index, &provisional_name(indexes.len()))?;
        indexes.push(index);
    }
    netlink.rename(indexes[0], FIRST_INTERFACE)?;
    Ok(indexes)
}

fn prepare(interface: &str) -> Result<()> {
    for (name, value) in IPV6_SETTINGS {
        fs::write(format!("/proc/sys/net/ipv6/conf/{interface}/{name}"), value).context(name)?;
    }
    for &command in if has_our_driver() { &[][..] } else { &OFFLOADS } {
        ffi::ethtool_turn_off(interface, command).context("cannot turn off an offload")?;
    }
    Ok(())
}
