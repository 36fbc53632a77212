//! Finds the Ethernet segments: each named interface, with all that its link and switches reach.

use std::collections::BTreeSet;

use vtsim_plan::{InterfaceId, Network, Vertex};

use crate::document::Value;
use crate::error::Mistake;
use crate::interfaces::{Named, named_twice};

pub fn find(network: &mut Network, named: &Named) -> Result<(), Mistake> {
    let mut neighbours = vec![Vec::new(); network.names.len()];
    for link in &network.links {
        let [a, b] = link.between;
        neighbours[a.index()].push(b);
        neighbours[b.index()].push(a);
    }
    // Static routing numbers its subnets in this order.
    let ends = network.links.iter().flat_map(|link| link.between);
    let starts: Vec<_> = ends.filter_map(|end| named.get_key_value(&end)).collect();
    for (&start, &end) in starts {
        if network.interfaces[start.index()].segment.is_some() {
            continue;
        }
        let members = members(network, &neighbours, start);
        for &member in &members {
            let vertex = Vertex::from(member);
            let has_radio = network
                .node_at(vertex)
                .zip(network.wireless.as_ref())
                .is_some_and(|(node, air)| air.has_radio(node));
            if has_radio || neighbours[member.index()].len() > 1 {
                return Err(match named.get(&vertex) {
                    Some(&end) if member.index() >= network.nodes => {
                        named_twice(end, network.name(vertex))
                    }
                    _ => mixed(end, network.name(vertex), has_radio),
                });
            }
            network.interfaces[member.index()].segment = Some(network.segments.len());
        }
        network.segments.push(members);
    }
    Ok(())
}

/// In order.
fn members(network: &Network, neighbours: &[Vec<Vertex>], start: Vertex) -> Vec<InterfaceId> {
    let (mut reached, mut frontier) = (BTreeSet::from([start]), vec![start]);
    while let Some(vertex) = frontier.pop() {
        for &next in &neighbours[vertex.index()] {
            if reached.insert(next) && network.interface_at(next).is_none() {
                frontier.push(next);
            }
        }
    }
    reached
        .into_iter()
        .filter_map(|vertex| network.interface_at(vertex))
        .collect()
}

fn mixed(end: Value, node: &str, has_radio: bool) -> Mistake {
    let other_use = if has_radio {
        "is a radio too"
    } else {
        "has another link too"
    };
    end.wrong(format!(
        "puts the eth0 of {node} on an Ethernet segment, and that {other_use}; give each of its links an interface, as in \"{node}:eth1\""
    ))
}
