//! The `[[link]]` sections.

use std::collections::{BTreeMap, BTreeSet};

use vtsim_plan::{InterfaceId, IpNet, Link, LinkSettings, MAX_LINKS, Network, Vertex};

use crate::document::{Table, Value};
use crate::error::Mistake;
use crate::folder::Folder;
use crate::node_list::NodeList;
use crate::vertices::find_any;
use crate::{interfaces, settings};

const MAX_ADDRESSES: usize = 100_000;

pub struct GivenAddress<'a> {
    pub interface: InterfaceId,
    pub address: IpNet,
    pub value: Value<'a>,
}

/// Returns the addresses that the links give.
pub fn add_all<'a>(
    network: &mut Network,
    top: &Table<'a>,
    node_list: &NodeList,
    defaults: &LinkSettings,
    folder: &Folder,
) -> Result<Vec<GivenAddress<'a>>, Mistake> {
    let (mut pairs, mut mtus, mut addresses) = (BTreeSet::new(), BTreeMap::new(), Vec::new());
    for section in top.sections("link")? {
        let [forward, reverse] =
            settings::read_directions(&section, &["between", "addresses", "mtu"], folder)?
                .map(|change| settings::apply(defaults, &change, &section));
        let directions = [forward?, reverse?];
        let between = section.require("between")?;
        let [firsts, seconds] = &between.list(|end| members(network, node_list, end))?[..] else {
            return Err(between.wrong("must name two ends"));
        };
        for (&a, &b) in firsts
            .iter()
            .flat_map(|a| seconds.iter().map(move |b| (a, b)))
        {
            check_new(network, &mut pairs, [a, b], between)?;
            let ends: Vec<_> = [a, b]
                .iter()
                .filter_map(|&end| network.interface_at(end))
                .collect();
            for &end in &ends {
                if *mtus.entry(end).or_insert(directions[0].mtu) != directions[0].mtu {
                    let name = network.name(end.into());
                    return Err(between.mistake(format!(
                        "{name} has one interface for all its links, so they need the same mtu; name one for this link, as in \"{name}:eth1\""
                    )));
                }
            }
            if let Some(list) = section.get("addresses") {
                if !node_list.is_of_machines() {
                    return Err(list.wrong("do not apply to portals"));
                }
                read_addresses(list, &ends, &mut addresses)?;
            }
            network.links.push(Link {
                between: [a, b],
                is_attachment: false,
                directions: directions.clone().map(Some),
            });
        }
    }
    Ok(addresses)
}

/// What one end of a link stands for. A group gives each member a link.
fn members(network: &Network, node_list: &NodeList, end: Value) -> Result<Vec<Vertex>, Mistake> {
    if let Some((nodes, name)) = interfaces::split(end, node_list)
        && let Some(found) = nodes
            .iter()
            .map(|&node| interfaces::vertex(network, node, name))
            .collect()
    {
        return Ok(found);
    }
    let is_unknown = end.text().is_ok_and(|name| network.named(name).is_empty());
    match (
        node_list.group(end).filter(|_| is_unknown),
        end.text().unwrap_or_default().split_once(':'),
    ) {
        (Some(group), _) => Ok(group.iter().map(|&node| node.into()).collect()),
        (None, Some((node, _))) if is_unknown => Err(match network.named(node) {
            [] => node_list.unknown(end, node),
            _ => end.wrong(format!(
                "names an interface of a switch, which has none; write {node:?}"
            )),
        }),
        (None, _) => find_any(network, end).map(|vertex| vec![vertex]),
    }
}

fn check_new(
    network: &Network,
    pairs: &mut BTreeSet<[Vertex; 2]>,
    [a, b]: [Vertex; 2],
    between: Value,
) -> Result<(), Mistake> {
    if a == b {
        Err(between.wrong(format!("joins {} to itself", network.name(a))))
    } else if !pairs.insert([a.min(b), a.max(b)]) {
        Err(between.wrong(format!(
            "joins {} and {}, which already have a link",
            network.name(a),
            network.name(b)
        )))
    } else if network.links.len() >= MAX_LINKS {
        Err(between.mistake(format!("there are over {MAX_LINKS} links")))
    } else {
        Ok(())
    }
}

fn read_addresses<'a>(
    list: Value<'a>,
    ends: &[InterfaceId],
    found: &mut Vec<GivenAddress<'a>>,
) -> Result<(), Mistake> {
    let entries = list.one_or_many()?;
    if entries.len() != ends.len() {
        return Err(list.wrong(format!(
            "needs one entry for each end that is a node, which is {}, and has {}; a list in an entry's place gives that end several",
            ends.len(),
            entries.len()
        )));
    }
    for (&interface, entry) in ends.iter().zip(entries) {
        for value in entry.one_or_many()? {
            found.push(GivenAddress {
                interface,
                address: address(value)?,
                value,
            });
        }
    }
    if found.len() > MAX_ADDRESSES {
        return Err(list.mistake(format!("there are over {MAX_ADDRESSES} addresses")));
    }
    Ok(())
}

fn address(value: Value) -> Result<IpNet, Mistake> {
    let text = value.text()?.trim();
    let address: IpNet = text.parse().map_err(|_| match text.parse() {
        Ok(std::net::IpAddr::V4(_)) => {
            value.wrong(format!("has no prefix length; write \"{text}/24\", say"))
        }
        Ok(std::net::IpAddr::V6(_)) => {
            value.wrong(format!("has no prefix length; write \"{text}/64\", say"))
        }
        Err(_) => value.wrong(
            "must be an address and a prefix length, as in \"10.1.0.2/24\" or \"fd00:1::2/64\"",
        ),
    })?;
    let host = address.addr();
    if host.is_unspecified() || host.is_multicast() || host.is_loopback() {
        return Err(value.wrong("is not an address that an interface can have"));
    }
    Ok(address)
}
