//! Makes each vertex a switch, and names it.

use std::collections::{BTreeMap, BTreeSet};

use vtsim_formats::{DRAWN_LABEL, Flaw, Graph, Item};
use vtsim_plan::{Capacity, LinkSettings, Loss, Network, Vertex};

use super::geography::{self, Place};
use super::measures::Measures;

/// For each switch, the link from a node that is attached to it, and back.
pub type Hosts = BTreeMap<Vertex, [LinkSettings; 2]>;

/// By id.
pub type Switches<'a> = BTreeMap<&'a str, (Vertex, Place)>;

pub fn add<'a>(
    graph: &'a Graph,
    measures: &mut Measures,
    network: &mut Network,
    notes: &mut Vec<String>,
) -> Result<(Switches<'a>, Hosts), Flaw> {
    let names = ids_and_labels(graph, notes)?;
    let mut uses = BTreeMap::<String, usize>::new();
    for &(id, label) in &names {
        *uses.entry(id.to_lowercase()).or_default() += 1;
        if label != id {
            *uses.entry(label.to_lowercase()).or_default() += 1;
        }
    }
    let places = geography::places(graph, notes)?;
    let (mut switches, mut hosts) = (Switches::new(), Hosts::new());
    for ((vertex, (id, label)), place) in graph.vertices.iter().zip(names).zip(places) {
        let is_taken = || {
            network
                .named(label)
                .iter()
                .any(|&other| network.name(other) == label)
        };
        let is_unique = uses[&label.to_lowercase()] == 1 && !is_taken();
        let switch = network.add_vertex(&if is_unique {
            label.into()
        } else {
            format!("{label}#{id}")
        });
        network.add_alias(label, switch);
        network.add_alias(id, switch);
        if switches.insert(id, (switch, place)).is_some() {
            return Err(Flaw::new(
                vertex.line,
                format!("a second vertex has the id {id}"),
            ));
        }
        hosts.insert(switch, attachment(vertex, measures)?);
    }
    Ok((switches, hosts))
}

/// With no `label`, a vertex goes by igraph's `name` or the text that yEd shows, unless that would
/// make an id or a label ambiguous.
fn ids_and_labels<'a>(
    graph: &'a Graph,
    notes: &mut Vec<String>,
) -> Result<Vec<(&'a str, &'a str)>, Flaw> {
    let taken: BTreeSet<String> = graph
        .vertices
        .iter()
        .flat_map(|vertex| [vertex.get("id"), vertex.get("label")])
        .flatten()
        .map(str::to_lowercase)
        .collect();
    let (mut names, mut clash) = (Vec::new(), None);
    for vertex in &graph.vertices {
        let id = vertex.require("id")?;
        let other = vertex.get_present("name").or(vertex.get(DRAWN_LABEL));
        let label = match (vertex.get("label"), other) {
            (Some(label), _) => label,
            (None, Some(name)) if !taken.contains(&name.to_lowercase()) => name,
            (None, Some(name)) if name.to_lowercase() != id.to_lowercase() => {
                clash.get_or_insert((name, id));
                id
            }
            (None, _) => id,
        };
        names.push((id, label));
    }
    notes.extend(clash.map(|(name, id)| {
        format!(
            "a name that is another vertex's id or label means that other vertex; \
             for the one named {name:?}, write its id, {id:?}"
        )
    }));
    Ok(names)
}

fn attachment(vertex: &Item, measures: &mut Measures) -> Result<[LinkSettings; 2], Flaw> {
    measures.ignore_on_vertex(vertex);
    let loss = Loss::Independent(measures.host_loss(vertex).unwrap_or(0.0));
    Ok(measures.host_rates(vertex)?.map(|rate| LinkSettings {
        capacity: rate.unwrap_or(Capacity::Unlimited),
        loss,
        ..LinkSettings::instant()
    }))
}
