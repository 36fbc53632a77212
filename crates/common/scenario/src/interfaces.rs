//! The interfaces that links name, as in `"r:eth1"`.

use std::collections::{BTreeMap, BTreeSet};

use vtsim_plan::{FIRST_INTERFACE, MAX_NAMED_INTERFACES, Network, NodeId, Vertex};

use crate::document::{Table, Value};
use crate::error::Mistake;
use crate::node_list::{NodeList, is_plain_name};

/// Besides its `eth0`.
const MAX_PER_NODE: usize = 32;
const MAX_NAME_BYTES: usize = 15;
/// Linux has these already, as an interface or as a folder of sysctls.
const RESERVED: [&str; 3] = ["lo", "all", "default"];

/// Each interface that a link names, with where it first does.
pub type Named<'a> = BTreeMap<Vertex, Value<'a>>;

/// The node or the group's members, and the interface's name, if `end` has that form.
pub fn split<'a, 'n>(end: Value<'a>, node_list: &'n NodeList) -> Option<(&'n [NodeId], &'a str)> {
    let (node, interface) = end.text().ok()?.split_once(':')?;
    Some((node_list.called(node.trim())?, interface.trim()))
}

/// An interface that [`add_named`] has seen.
pub fn vertex(network: &Network, node: NodeId, name: &str) -> Option<Vertex> {
    let mut own = network.interfaces_of(node);
    own.find(|&id| network.interface(id).name.eq_ignore_ascii_case(name))
        .map(Vertex::from)
}

/// The network must have only its nodes so far.
pub fn add_named<'a>(
    network: &mut Network,
    top: &Table<'a>,
    node_list: &NodeList,
) -> Result<Named<'a>, Mistake> {
    let mut by_node: BTreeMap<NodeId, Vec<(&str, Value)>> = BTreeMap::new();
    let mut count = 0;
    for end in link_ends(top)? {
        let Some((nodes, name)) = split(end, node_list) else {
            continue;
        };
        if !node_list.is_of_machines() {
            return Err(end.wrong("names an interface, and a portal has only the one"));
        }
        check_name(name).map_err(|predicate| end.wrong(predicate))?;
        let is_new = |name: &str| !name.eq_ignore_ascii_case(FIRST_INTERFACE);
        for &node in nodes {
            let own = by_node.entry(node).or_default();
            if own
                .iter()
                .any(|(other, _)| other.eq_ignore_ascii_case(name))
            {
                return Err(named_twice(
                    end,
                    &format!("{}:{name}", network.name(node.into())),
                ));
            }
            own.push((name, end));
            count += usize::from(is_new(name));
            if own.iter().filter(|(name, _)| is_new(name)).count() > MAX_PER_NODE {
                return Err(end.wrong(format!("is one more than the {MAX_PER_NODE} interfaces that a node can have besides eth0")));
            } else if count > MAX_NAMED_INTERFACES {
                return Err(end.mistake(format!(
                    "there are over {MAX_NAMED_INTERFACES} named interfaces"
                )));
            }
        }
    }
    let mut named = Named::new();
    for (node, own) in by_node {
        for (name, end) in own {
            if vertex(network, node, name).is_none() {
                network.add_interface(node, name);
            }
            named.extend(vertex(network, node, name).map(|vertex| (vertex, end)));
        }
    }
    Ok(named)
}

pub fn named_twice(end: Value, name: &str) -> Mistake {
    end.mistake(format!(
        "the interface {name} is named twice; it can be on only one link, so use another interface or a [[switch]]"
    ))
}

/// Without those that name a switch, whose name may have a colon too.
fn link_ends<'a>(top: &Table<'a>) -> Result<Vec<Value<'a>>, Mistake> {
    let lower = |value: Value| Some(value.text().ok()?.trim().to_lowercase());
    let switches = top.sections("switch")?.into_iter();
    let switches: BTreeSet<String> = switches
        .filter_map(|switch| lower(switch.get("name")?))
        .collect();
    let links = top.sections("link")?.into_iter();
    let ends = links
        .filter_map(|link| link.get("between")?.list(Ok).ok())
        .flatten();
    Ok(ends
        .filter(|&end| lower(end).is_some_and(|name| !switches.contains(&name)))
        .collect())
}

fn check_name(name: &str) -> Result<(), String> {
    if !is_plain_name(name) {
        Err("must be NODE:INTERFACE, where the interface is a letter, then letters, digits, - and _".into())
    } else if name.len() > MAX_NAME_BYTES {
        Err(format!(
            "names an interface that is over Linux's {MAX_NAME_BYTES} characters"
        ))
    } else if RESERVED.contains(&name) {
        Err(format!(
            "names an interface {name}, which Linux keeps for itself"
        ))
    } else {
        Ok(())
    }
}
