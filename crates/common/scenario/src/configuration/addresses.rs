//! The interfaces' addresses: those that links give, and those that static routing adds.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::Skip;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use vtsim_plan::{InterfaceId, IpNet, IpSubnets, Network};

use crate::error::Mistake;
use crate::links::GivenAddress;

/// Linux turns IPv6 off on an interface with less.
const MIN_IPV6_MTU: u32 = 1280;
/// Subnets are taken from these. The first of each is left out: in IPv6 it is the nodes' own.
const IPV4_POOL: IpNet = IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(10, 0, 0, 0)), 8);
const IPV6_POOL: IpNet =
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, 0)), 48);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn has(self, address: IpAddr) -> bool {
        address.is_ipv6() == (self == Self::V6)
    }

    fn fits(self, mtu: Option<u32>) -> bool {
        self == Self::V4 || mtu.is_none_or(|mtu| mtu >= MIN_IPV6_MTU)
    }
}

/// Without those that every `eth0` has anyway.
pub struct Addresses {
    by_interface: Vec<Vec<IpNet>>,
    /// For each interface, whether IPv6 works on it.
    has_ipv6: Vec<bool>,
}

impl Addresses {
    /// `mtus` has one for each interface.
    pub fn given(
        network: &Network,
        given: &[GivenAddress],
        mtus: &[Option<u32>],
    ) -> Result<Self, Mistake> {
        let mut by_interface = vec![Vec::new(); network.interfaces.len()];
        let mut users = BTreeMap::new();
        for (id, interface) in network
            .interface_ids()
            .zip(&network.interfaces)
            .take(network.nodes)
        {
            for address in [
                IpAddr::from(interface.node.ipv4()),
                interface.node.ipv6().into(),
            ] {
                users.insert((interface.segment, address), id);
            }
        }
        for &GivenAddress {
            interface,
            address,
            value,
        } in given
        {
            let place = (network.interface(interface).segment, address.addr());
            if let Some(other) = users.insert(place, interface) {
                let [first, second] = [other, interface].map(|id| network.name(id.into()));
                return Err(value.mistake(format!(
                    "the address {} is used twice on one segment, by {first} and by {second}",
                    address.addr()
                )));
            } else if address.addr().is_ipv6() && !Family::V6.fits(mtus[interface.index()]) {
                return Err(value.wrong(format!(
                    "is IPv6, which needs an mtu of {MIN_IPV6_MTU} or more"
                )));
            }
            by_interface[interface.index()].push(address);
        }
        Ok(Self {
            by_interface,
            has_ipv6: mtus.iter().map(|&mtu| Family::V6.fits(mtu)).collect(),
        })
    }

    pub fn of(&self, interface: InterfaceId) -> &[IpNet] {
        &self.by_interface[interface.index()]
    }

    pub fn carries(&self, interface: InterfaceId, family: Family) -> bool {
        family == Family::V4 || self.has_ipv6[interface.index()]
    }

    /// A link-local address leads nowhere else, so it does not count.
    pub fn routable(&self, interface: InterfaceId, family: Family) -> impl Iterator<Item = IpNet> {
        let is_local =
            |address| matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
        let all = self.of(interface).iter().copied();
        all.filter(move |address| family.has(address.addr()) && !is_local(address.addr()))
    }

    /// Gives each interface on a segment an address of each family, if it has none.
    pub fn fill_in(&mut self, network: &Network) -> Result<(), String> {
        let given = self.by_interface.iter().flatten().map(IpNet::trunc);
        let mut taken: BTreeSet<IpNet> = given.collect();
        for (family, pool) in Family::BOTH.into_iter().zip([IPV4_POOL, IPV6_POOL]) {
            let mut subnets = Pool::new(pool);
            for members in &network.segments {
                let present = members.iter().flat_map(|&id| self.routable(id, family));
                let subnet = match { present }.next() {
                    Some(address) => address.trunc(),
                    None => subnets.take(members.len(), &mut taken).ok_or(format!(
                        "{pool} has no subnet left for the segment of {}; give it addresses",
                        network.name(members[0].into())
                    ))?,
                };
                self.fill_segment(members, subnet, family).map_err(|id| {
                    format!(
                        "{subnet} has no address left for {}",
                        network.name(id.into())
                    )
                })?;
            }
        }
        Ok(())
    }

    /// The error is the interface for which there was no room.
    fn fill_segment(
        &mut self,
        members: &[InterfaceId],
        subnet: IpNet,
        family: Family,
    ) -> Result<(), InterfaceId> {
        let used = members.iter().flat_map(|&id| self.of(id));
        let mut used: BTreeSet<IpAddr> = used.map(IpNet::addr).collect();
        // In IPv6 the first address stands for any of the subnet's routers.
        if family == Family::V6 && subnet.prefix_len() < 127 {
            used.insert(subnet.network());
        }
        let mut free = subnet.hosts().filter(|host| !used.contains(host));
        for &id in members {
            if self.carries(id, family) && self.routable(id, family).next().is_none() {
                let host = free.next().ok_or(id)?;
                self.by_interface[id.index()].push(IpNet::new_assert(host, subnet.prefix_len()));
            }
        }
        Ok(())
    }
}

struct Pool {
    whole: IpNet,
    /// By their prefix length, the subnets that have not been tried yet.
    untried: BTreeMap<u8, Skip<IpSubnets>>,
}

impl Pool {
    fn new(whole: IpNet) -> Self {
        Self {
            whole,
            untried: BTreeMap::new(),
        }
    }

    /// A /24 or a /64 that overlaps none that is `taken`, or a larger one if the hosts need it.
    fn take(&mut self, hosts: usize, taken: &mut BTreeSet<IpNet>) -> Option<IpNet> {
        let prefix_len = match self.whole {
            IpNet::V4(_) => (8..=24)
                .rev()
                .find(|prefix_len| hosts + 2 <= 1 << (32 - prefix_len))?,
            IpNet::V6(_) => 64,
        };
        let is_free = |subnet: &IpNet| {
            let mut wider = std::iter::successors(Some(*subnet), IpNet::supernet);
            let next = taken.range(subnet..).next();
            !wider.any(|wider| taken.contains(&wider))
                && !next.is_some_and(|next| subnet.contains(next))
        };
        let all = self.whole.subnets(prefix_len).ok()?.skip(1);
        let subnet = self
            .untried
            .entry(prefix_len)
            .or_insert(all)
            .find(is_free)?;
        taken.insert(subnet);
        Some(subnet)
    }
}
