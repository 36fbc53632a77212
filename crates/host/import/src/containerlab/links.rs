//! A topology's links, in the brief and the extended form.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;

use crate::container::networks;
use crate::draft::{Draft, End, Link, MAX_INTERFACES, Switch, check_link_count};
use crate::names::Names;
use crate::place::{Note, Place, Result};
use crate::yaml::{Fields, Value};

const DEFAULT_MTU: usize = 9500;
const MTUS: std::ops::RangeInclusive<usize> = 68..=65_000;
/// In the place of a node, these lead out of the lab.
const OUTSIDE: [&str; 3] = ["host", "mgmt-net", "macvlan"];

/// What a name in an endpoint stands for.
pub enum Owner {
    Switch(String),
    Node {
        /// Of the draft's nodes.
        index: usize,
        names: Names,
        /// Its interfaces that are on a link, as the topology writes them.
        linked: BTreeSet<String>,
    },
}

impl Owner {
    pub fn node(index: usize, has_eth0: bool) -> Self {
        let (mut names, mut linked) = (Names::of_interfaces(), BTreeSet::new());
        if has_eth0 {
            linked.insert(names.claim("eth0", 1));
        }
        Self::Node {
            index,
            names,
            linked,
        }
    }
}

struct Endpoint<'a> {
    node: &'a str,
    interface: &'a str,
    addresses: Vec<IpNet>,
    place: &'a Place,
}

pub fn read(
    entries: &[Value],
    mut owners: BTreeMap<&str, Owner>,
    draft: &mut Draft,
    names: &mut Names,
) -> Result<()> {
    let mut joined_switches = BTreeSet::new();
    for (entry, count) in entries.iter().zip(1..) {
        check_link_count(count, &entry.place)?;
        let mut fields = Fields::with_prefix(Some(entry), "the link's ".into())?;
        let mut notes = Vec::new();
        let kind = fields.take_text("type")?.unwrap_or("veth");
        let mut ends = Vec::new();
        for endpoint in endpoints(entry, &mut fields, &mut notes)? {
            ends.extend(end(endpoint, &mut owners, draft, &mut notes)?);
        }
        let mtu = fields
            .take("mtu")
            .map_or(Ok(DEFAULT_MTU), Value::whole_number)?;
        let carried_mtu = mtu.clamp(*MTUS.start(), *MTUS.end());
        if carried_mtu != mtu {
            notes.push(
                entry
                    .place
                    .note(format!("the mtu of {mtu} becomes {carried_mtu}")),
            );
        }
        notes.extend(fields.rest());
        if let [End::Interface { node, name, .. }] = &ends[..] {
            if kind != "dummy" {
                notes.push(entry.place.note(format!(
                    "{node}:{name} leads nowhere: a link cannot leave the scenario"
                )));
            }
            let name = names.claim(&format!("{node}-{name}-end"), 1);
            ends.push(End::Switch(name.clone()));
            draft.switches.push(Switch {
                name,
                notes: Vec::new(),
            });
        }
        let cause = match <[End; 2]>::try_from(ends) {
            Ok([End::Switch(a), End::Switch(b)])
                if a == b || !joined_switches.insert(BTreeSet::from([a.clone(), b.clone()])) =>
            {
                "its bridges are joined already"
            }
            Ok(ends) => {
                draft.links.push(Link {
                    settings: vec![("mtu", carried_mtu.to_string())],
                    notes,
                    ..Link::new(ends)
                });
                continue;
            }
            Err(_) => "a link cannot leave the scenario",
        };
        draft
            .notes
            .push(entry.place.note(format!("the link is left out: {cause}")));
    }
    Ok(())
}

fn endpoints<'a>(
    entry: &Value,
    fields: &mut Fields<'a>,
    notes: &mut Vec<Note>,
) -> Result<Vec<Endpoint<'a>>> {
    let values = match (
        fields.take_items("endpoints"),
        fields.take_items("endpoint"),
    ) {
        (pair @ [_, _], []) => pair,
        ([], single @ [_]) => single,
        _ => {
            return Err(entry
                .place
                .error("a link must have two `endpoints`, or one `endpoint`"));
        }
    };
    let mut endpoints = Vec::new();
    for value in values {
        let mut own = Fields::with_prefix(
            Some(value).filter(|value| value.is_map()),
            "the endpoint's ".into(),
        )?;
        let names = match value.as_text() {
            Some(text) => text.split_once(':'),
            None => own.take_text("node")?.zip(own.take_text("interface")?),
        };
        let (node, interface) = names.ok_or_else(|| {
            value
                .place
                .error("an endpoint must be NODE:INTERFACE, or have a `node` and an `interface`")
        })?;
        let addresses = [own.take("ipv4"), own.take("ipv6")]
            .into_iter()
            .flatten()
            .map(networks::subnet);
        endpoints.push(Endpoint {
            node: node.trim(),
            interface: interface.trim(),
            addresses: addresses.collect::<Result<_>>()?,
            place: &value.place,
        });
        notes.extend(own.rest());
    }
    // In the brief form, each has an address for each endpoint in turn.
    for key in ["ipv4", "ipv6"] {
        for (address, index) in fields
            .take_items(key)
            .iter()
            .zip(0..)
            .filter(|(address, _)| address.as_text() != Some(""))
        {
            let endpoint = endpoints
                .get_mut(index)
                .ok_or_else(|| address.wrong("has more addresses than the link has ends"))?;
            endpoint.addresses.push(networks::subnet(address)?);
        }
    }
    Ok(endpoints)
}

/// None if it is outside the lab.
fn end(
    endpoint: Endpoint,
    owners: &mut BTreeMap<&str, Owner>,
    draft: &mut Draft,
    notes: &mut Vec<Note>,
) -> Result<Option<End>> {
    let Endpoint {
        node,
        interface,
        addresses,
        place,
    } = endpoint;
    match owners.get_mut(node) {
        None if OUTSIDE.contains(&node) => Ok(None),
        None => Err(place.error(format!("there is no node {node:?}"))),
        Some(Owner::Switch(name)) => {
            notes.extend(addresses.iter().map(|address| {
                place.note(format!("{address} is left out: a switch has no address"))
            }));
            Ok(Some(End::Switch(name.clone())))
        }
        Some(Owner::Node {
            index,
            names,
            linked,
        }) => {
            if !linked.insert(interface.into()) {
                let hint = if interface == "eth0" {
                    "; it is the management interface, unless the node has `network-mode: none`"
                } else {
                    ""
                };
                return Err(place.error(format!("{node}:{interface} is on two links{hint}")));
            } else if linked.len() + usize::from(!linked.contains("eth0")) > MAX_INTERFACES {
                return Err(place.error(format!(
                    "{node} has over {} interfaces besides eth0",
                    MAX_INTERFACES - 1
                )));
            }
            let (owner, name) = (&mut draft.nodes[*index], names.claim(interface, 1));
            if name != interface {
                owner
                    .notes
                    .push(place.note(format!("the interface {interface} is called {name}")));
            }
            Ok(Some(End::Interface {
                node: owner.name.clone(),
                name,
                addresses,
            }))
        }
    }
}
