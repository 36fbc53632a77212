//! Docker's networks. Each becomes a switch, so nodes that share none cannot reach each other.
//!
//! As long as the input fixes no address, a node keeps its one `eth0` and its own address, with a
//! link to each of its switches. Otherwise every network is an Ethernet segment with a subnet,
//! and a node has an interface on each, as a container has.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use crate::draft::{Draft, End, Link, Switch, check_link_count};
use crate::names::{Names, members};
use crate::place::{Note, Place, Result};
use crate::yaml::Value;

pub const MAX_NETWORKS: usize = 250;
/// For networks that give no subnet. Each gets a /20.
const POOL: IpNet = IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(172, 16, 0, 0)), 12);

pub struct Network {
    pub name: String,
    pub place: Place,
    pub subnets: Vec<IpNet>,
    /// Addresses that no node is to be given, such as a gateway's.
    pub reserved: Vec<IpAddr>,
    pub has_ipv6: bool,
    pub notes: Vec<Note>,
}

/// A node's place on a network.
#[derive(Clone)]
pub struct Attachment {
    /// An index of the networks.
    pub network: usize,
    pub place: Place,
    pub fixed: Vec<IpAddr>,
    /// The further names by which the network's nodes know this one.
    pub aliases: Vec<String>,
    /// For each member of the node's group. [`connect`] fills it in, if any address is fixed.
    pub addresses: Vec<Vec<IpNet>>,
}

impl Network {
    pub fn new(name: &str, place: &Place) -> Self {
        Self {
            name: name.into(),
            place: place.clone(),
            subnets: Vec::new(),
            reserved: Vec::new(),
            has_ipv6: false,
            notes: Vec::new(),
        }
    }
}

impl Attachment {
    pub fn new(network: usize, place: &Place) -> Self {
        Self {
            network,
            place: place.clone(),
            fixed: Vec::new(),
            aliases: Vec::new(),
            addresses: Vec::new(),
        }
    }

    /// An empty value fixes nothing.
    pub fn fix(&mut self, value: Option<&Value>) -> Result<()> {
        if let Some(value) = value.filter(|value| value.as_text() != Some("")) {
            self.fixed.push(address(value)?);
        }
        Ok(())
    }
}

pub fn address(value: &Value) -> Result<IpAddr> {
    let text = value.text()?.trim();
    text.parse()
        .map_err(|_| value.wrong(format!("must be an IP address, not {text:?}")))
}

pub fn subnet(value: &Value) -> Result<IpNet> {
    let text = value.text()?.trim();
    text.parse().map_err(|_| {
        value.wrong(format!(
            "must be an address and a prefix length, as in 10.1.0.0/24, not {text:?}"
        ))
    })
}

/// Adds the switches and links. `attachments` has those of each of the draft's nodes.
pub fn connect(
    draft: &mut Draft,
    names: &mut Names,
    mut networks: Vec<Network>,
    attachments: &mut [Vec<Attachment>],
) -> Result<()> {
    let has_segments = attachments
        .iter()
        .flatten()
        .any(|attachment| !attachment.fixed.is_empty());
    if has_segments {
        for index in 0..networks.len() {
            give_addresses(draft, &mut networks, index, attachments)?;
        }
    }
    for (index, network) in networks.into_iter().enumerate() {
        let mut ends = Vec::new();
        for (node, own) in draft.nodes.iter().zip(&*attachments) {
            let Some(position) = own
                .iter()
                .position(|attachment| attachment.network == index)
            else {
                continue;
            };
            if !has_segments {
                ends.push(End::Node(node.name.clone()));
            }
            for (member, addresses) in members(&node.name, node.count)
                .into_iter()
                .zip(&own[position].addresses)
            {
                ends.push(End::Interface {
                    node: member,
                    name: format!("eth{position}"),
                    addresses: addresses.clone(),
                });
            }
        }
        if ends.is_empty() {
            continue;
        }
        check_link_count(draft.links.len() + ends.len(), &network.place)?;
        let mut switch = Switch {
            name: names.claim(&format!("{}-net", network.name), 1),
            notes: network.notes,
        };
        if let (false, Some(subnet)) = (has_segments, network.subnets.first()) {
            switch.notes.push(network.place.note(format!("the subnet {subnet} is left out: no address is fixed, so nodes keep their own, in 198.18.0.0/16")));
        }
        draft.links.extend(
            ends.into_iter()
                .map(|end| Link::new([end, End::Switch(switch.name.clone())])),
        );
        draft.switches.push(switch);
    }
    Ok(())
}

fn give_addresses(
    draft: &Draft,
    networks: &mut [Network],
    index: usize,
    attachments: &mut [Vec<Attachment>],
) -> Result<()> {
    let on_it = attachments
        .iter()
        .flatten()
        .filter(|attachment| attachment.network == index);
    let mut taken = BTreeSet::new();
    for attachment in on_it {
        for &address in &attachment.fixed {
            if !taken.insert(address) {
                return Err(attachment
                    .place
                    .error(format!("the address {address} is used twice")));
            }
            cover(&mut networks[index], address, &attachment.place)?;
        }
    }
    if !networks[index]
        .subnets
        .iter()
        .any(|subnet| subnet.addr().is_ipv4())
    {
        let free = free_subnet(networks).ok_or_else(|| {
            networks[index].place.error(format!(
                "{POOL} has no subnet left for this network; give it one"
            ))
        })?;
        networks[index].subnets.push(free);
    }
    let network = &networks[index];
    taken.extend(&network.reserved);
    for is_ipv6 in [false, true] {
        let Some(subnet) = network
            .subnets
            .iter()
            .find(|subnet| subnet.addr().is_ipv6() == is_ipv6)
        else {
            continue;
        };
        // Docker keeps the first for the host.
        let mut free = subnet
            .hosts()
            .filter(|&host| host != subnet.network())
            .skip(1)
            .filter(|host| !taken.contains(host));
        for (node, own) in draft.nodes.iter().zip(&mut *attachments) {
            let Some(attachment) = own
                .iter_mut()
                .find(|attachment| attachment.network == index)
            else {
                continue;
            };
            attachment.addresses.resize(node.count, Vec::new());
            let mut fixed = attachment
                .fixed
                .iter()
                .copied()
                .filter(|address| address.is_ipv6() == is_ipv6);
            for addresses in &mut attachment.addresses {
                let address = fixed.next().or_else(|| free.next());
                let address = address.ok_or_else(|| {
                    attachment
                        .place
                        .error(format!("{subnet} has no address left for {}", node.name))
                })?;
                let own_subnet = network
                    .subnets
                    .iter()
                    .find(|subnet| subnet.contains(&address));
                addresses.push(IpNet::new_assert(
                    address,
                    own_subnet.unwrap_or(subnet).prefix_len(),
                ));
            }
        }
    }
    Ok(())
}

/// A network that is made elsewhere has fixed addresses, but no subnet in the input.
fn cover(network: &mut Network, address: IpAddr, place: &Place) -> Result<()> {
    if address.is_unspecified() || address.is_multicast() || address.is_loopback() {
        return Err(place.error(format!(
            "{address} is not an address that an interface can have"
        )));
    }
    if !network
        .subnets
        .iter()
        .any(|subnet| subnet.contains(&address))
    {
        let guess = IpNet::new_assert(address, if address.is_ipv4() { 24 } else { 64 }).trunc();
        network.notes.push(place.note(format!(
            "no subnet is given for {address}, so {guess} is assumed"
        )));
        network.subnets.insert(0, guess);
    }
    Ok(())
}

fn free_subnet(networks: &[Network]) -> Option<IpNet> {
    let used = || networks.iter().flat_map(|network| &network.subnets);
    let mut candidates = POOL.subnets(20).ok()?;
    candidates.find(|candidate| {
        !used().any(|subnet| subnet.contains(candidate) || candidate.contains(subnet))
    })
}
