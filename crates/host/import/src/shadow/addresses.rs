//! Shadow's addresses and names. It has only IPv4.
//!
//! As long as no host fixes its address, nodes keep their own, which need no ARP. Otherwise the
//! network is one segment, with the addresses that Shadow would give.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use crate::container::hosts::edit_hosts;
use crate::container::networks;
use crate::draft::{Draft, End};
use crate::input::Input;
use crate::names::is_host_name;
use crate::place::Result;
use crate::shell::BIN;
use crate::yaml::Value;

const FIRST: Ipv4Addr = Ipv4Addr::new(11, 0, 0, 1);

/// The draft has a node and a link for each of the `hosts`, and `fixed` has each one's `ip_addr`.
pub fn give(
    draft: &mut Draft,
    hosts: &[Value],
    fixed: &[Option<&Value>],
    input: &Input,
) -> Result<()> {
    let mut edits = vec!["/^2001:2:/d".to_owned()];
    for (node, host) in draft.nodes.iter_mut().zip(hosts) {
        if !is_host_name(&host.key) {
            return Err(host.wrong("is not a host name"));
        } else if node.name != host.key {
            node.remarks.push(format!(
                "This is {}, whose name a node cannot have.",
                host.key
            ));
            edits.push(format!("s/ {0}$/ {1} {0}/", node.name, host.key));
            node.setup.push(format!("{BIN}/hostname -- {}", host.key));
        }
    }
    let command = edit_hosts(&edits);
    input.spend(0, command.len() * hosts.len(), &draft.start)?;
    for node in &mut draft.nodes {
        node.setup.push(command.clone());
    }
    if fixed.iter().all(Option::is_none) {
        return Ok(());
    }
    draft.remarks.push("A host fixes its address, so the nodes use ARP, which Shadow does not. Their first contact takes a round trip more.".into());
    let mut taken = BTreeSet::new();
    for value in fixed.iter().flatten() {
        if !taken.insert(networks::address(value)?) {
            return Err(value.wrong(format!("{} is used twice", value.masked())));
        }
    }
    let mut free = (FIRST.to_bits()..)
        .filter(|bits| !matches!(bits & 0xff, 0 | 0xff))
        .map(|bits| IpAddr::from(Ipv4Addr::from_bits(bits)))
        .filter(|address| !taken.contains(address));
    let by_name: BTreeMap<&String, usize> = hosts.iter().map(|host| &host.key).zip(0..).collect();
    for index in by_name.into_values() {
        let address = fixed[index].map(networks::address).transpose()?;
        let node = &mut draft.nodes[index];
        node.setup
            .push(format!("{BIN}/ip route add default dev eth0"));
        draft.links[index].ends[0] = End::Interface {
            node: node.name.clone(),
            name: "eth0".into(),
            addresses: Vec::from_iter(address.or_else(|| free.next()).map(Into::into)),
        };
    }
    Ok(())
}
