//! The `[network]`, `[[switch]]` and `[[link]]` sections, and what the others add to the network.

use std::collections::BTreeSet;

use vtsim_plan::{Link, LinkSettings, MAX_LINKS, MAX_SWITCHES, Network, Span, Vertex, suggestion};

use crate::document::{Table, Value};
use crate::error::Mistake;
use crate::folder::Folder;
use crate::node_list::NodeList;
use crate::topology::Hosts;
use crate::{positive_duration, reachability, settings, topology, wireless};

const DEFAULT_SAMPLE_PERIOD: Span = Span::from_millis(100);
const MAX_NAME_BYTES: usize = 255;

/// The network, and whether nodes use ARP.
pub fn read(
    top: &Table,
    node_list: &NodeList,
    folder: &Folder,
    notes: &mut Vec<String>,
) -> Result<(Network, bool), Mistake> {
    let mut network = Network::of_nodes(
        node_list.nodes.iter().map(|node| &node.name),
        DEFAULT_SAMPLE_PERIOD,
    );
    let mut defaults = LinkSettings::default();
    let mut arp = false;
    if let Some(section) = top.read("network", Value::table)? {
        let change = settings::read(&section, &["arp", "sample"], folder)?;
        defaults = settings::apply(&defaults, &change, &section)?;
        arp = section.read("arp", Value::flag)?.unwrap_or(arp);
        network.sample_period = section
            .read("sample", positive_duration)?
            .unwrap_or(DEFAULT_SAMPLE_PERIOD);
    }
    for section in top.sections("switch")? {
        add_switch(&mut network, &section)?;
    }
    let hosts = top.read("topology", |value| {
        topology::read(&value.table()?, folder, &defaults, &mut network, notes)
    })?;
    attach_nodes(&mut network, node_list, &hosts.unwrap_or_default())?;
    add_links(&mut network, top, node_list, &defaults, folder)?;
    network.wireless = wireless::read(top, node_list, &defaults, folder, notes)?;

    if network.links.is_empty() && network.wireless.is_none() {
        if let Some(switch) = top.sections("switch")?.first() {
            return Err(switch.mistake("no [[link]] leads to this switch".into()));
        }
        network.mesh = Some(defaults);
    }
    notes.extend(reachability::notes(&network));
    Ok((network, arp))
}

fn add_switch(network: &mut Network, section: &Table) -> Result<(), Mistake> {
    section.allow(&["name"])?;
    let value = section.require("name")?;
    match value.text()?.trim() {
        "" => Err(value.wrong("is empty")),
        name if name.len() > MAX_NAME_BYTES => {
            Err(value.wrong(format!("is over {MAX_NAME_BYTES} bytes long")))
        }
        name if !network.named(name).is_empty() => Err(value.wrong("is taken")),
        _ if network.names.len() - network.nodes >= MAX_SWITCHES => {
            Err(value.mistake(format!("there are over {MAX_SWITCHES} switches")))
        }
        name => {
            network.add_vertex(name);
            Ok(())
        }
    }
}

/// The one vertex of those that `may_be` which `value` names.
pub fn find(
    network: &Network,
    value: Value,
    kind: &str,
    may_be: impl Fn(Vertex) -> bool,
) -> Result<Vertex, Mistake> {
    let name = value.quantity(|text| Ok(text.to_owned()))?;
    let found: Vec<Vertex> = network
        .named(&name)
        .iter()
        .copied()
        .filter(|&vertex| may_be(vertex))
        .collect();
    let exact = found.iter().find(|&&vertex| network.name(vertex) == name);
    match (exact, &found[..]) {
        (Some(&vertex), _) | (None, &[vertex]) => Ok(vertex),
        (None, []) => {
            let names = (0..)
                .map(Vertex)
                .zip(&network.names)
                .filter(|(vertex, _)| may_be(*vertex));
            let hint = suggestion(&name, names.map(|(_, name)| name.as_str()));
            Err(value.mistake(format!("there is no {kind} {name:?}{hint}")))
        }
        (None, several) => Err(value.mistake(network.ambiguity(&name, several))),
    }
}

pub fn find_any(network: &Network, value: Value) -> Result<Vertex, Mistake> {
    find(network, value, "node or switch", |_| true)
}

fn attach_nodes(network: &mut Network, node_list: &NodeList, hosts: &Hosts) -> Result<(), Mistake> {
    for (node, section) in (0..).map(Vertex).zip(&node_list.sections) {
        let is_switch = |vertex| network.node_at(vertex).is_none();
        if let Some(switch) =
            section.read("attach", |value| find(network, value, "switch", is_switch))?
        {
            let directions = hosts
                .get(&switch)
                .cloned()
                .unwrap_or([LinkSettings::instant(), LinkSettings::instant()]);
            network.links.push(Link {
                between: [node, switch],
                is_attachment: true,
                directions: directions.map(Some),
            });
        }
    }
    Ok(())
}

fn add_links(
    network: &mut Network,
    top: &Table,
    node_list: &NodeList,
    defaults: &LinkSettings,
    folder: &Folder,
) -> Result<(), Mistake> {
    let mut pairs = BTreeSet::new();
    for section in top.sections("link")? {
        let [forward, reverse] = settings::read_directions(&section, &["between"], folder)?
            .map(|change| settings::apply(defaults, &change, &section));
        let directions = [Some(forward?), Some(reverse?)];
        let between = section.require("between")?;
        let members = |value: Value| match node_list.group(value).filter(|_| {
            value
                .text()
                .is_ok_and(|name| network.named(name).is_empty())
        }) {
            Some(group) => Ok(group.iter().map(|&node| node.into()).collect()),
            None => find_any(network, value).map(|vertex| vec![vertex]),
        };
        let [firsts, seconds] = &between.list(members)?[..] else {
            return Err(between.wrong("must name two ends"));
        };
        for (&a, &b) in firsts
            .iter()
            .flat_map(|a| seconds.iter().map(move |b| (a, b)))
        {
            if a == b {
                return Err(between.wrong(format!("joins {} to itself", network.name(a))));
            } else if !pairs.insert((a.min(b), a.max(b))) {
                return Err(between.wrong(format!(
                    "joins {} and {}, which already have a link",
                    network.name(a),
                    network.name(b)
                )));
            } else if network.links.len() >= MAX_LINKS {
                return Err(between.mistake(format!("there are over {MAX_LINKS} links")));
            }
            network.links.push(Link {
                between: [a, b],
                is_attachment: false,
                directions: directions.clone(),
            });
        }
    }
    Ok(())
}
