//! Notes the nodes that can never reach one another.
//!
//! A note must be no false alarm, so whatever may happen counts: any node may route, a link that is
//! down may come up, and any two radios may come into range.

use std::collections::BTreeSet;

use vtsim_plan::{Network, Vertex, Wireless};

const MAX_NAMED: usize = 3;

/// For each vertex, where one step leads. One more, the last, stands for the air.
type Steps = Vec<Vec<usize>>;

pub fn notes(network: &Network) -> Vec<String> {
    if network.mesh.is_some() {
        return Vec::new();
    }
    let (forward, backward) = steps(network);
    let (linked, isolated): (Vec<usize>, Vec<usize>) = (0..network.nodes)
        .partition(|&node| !forward[node].is_empty() || !backward[node].is_empty());
    let mut notes = Vec::new();
    if !isolated.is_empty() {
        let radio = match network.wireless {
            Some(_) => ", or a position or a track that places it",
            None => "",
        };
        notes.push(format!(
            "no link reaches {}; a node needs an attach or a [[link]]{radio}",
            list(network, &isolated)
        ));
    }
    // If all can reach one node and be reached from it, all can reach each other.
    let Some(&first) = linked.first() else {
        return notes;
    };
    let (is_reached, can_answer) = (search(&forward, first), search(&backward, first));
    let those = |state: (bool, bool)| {
        let nodes = linked.iter().copied();
        let nodes: Vec<_> = nodes
            .filter(|&node| (is_reached[node], can_answer[node]) == state)
            .collect();
        (!nodes.is_empty()).then(|| list(network, &nodes))
    };
    let first = list(network, &[first]);
    let one_way = "because of one-way edges; add edges back, or make the graph undirected";
    if let Some(others) = those((false, false)) {
        notes.push(format!(
            "no path leads either way between {first} and {others}; join them with an edge or a [[link]]"
        ));
    }
    if let Some(others) = those((true, false)) {
        notes.push(format!("{others} cannot reach {first}, {one_way}"));
    }
    if let Some(others) = those((false, true)) {
        notes.push(format!("{first} cannot reach {others}, {one_way}"));
    }
    notes
}

/// Along the links, and against them.
fn steps(network: &Network) -> (Steps, Steps) {
    let air = network.names.len();
    let (mut forward, mut backward) = (vec![Vec::new(); air + 1], vec![Vec::new(); air + 1]);
    let mut add = |from: usize, to: usize| {
        forward[from].push(to);
        backward[to].push(from);
    };
    for link in &network.links {
        let [a, b] = link.between.map(Vertex::index);
        for (direction, (from, to)) in link.directions.iter().zip([(a, b), (b, a)]) {
            if direction.is_some() {
                add(from, to);
            }
        }
    }
    for (interface, vertex) in network.interfaces.iter().zip(0..).skip(network.nodes) {
        add(vertex, interface.node.index());
        add(interface.node.index(), vertex);
    }
    for radio in network.wireless.iter().flat_map(working_radios) {
        add(radio, air);
        add(air, radio);
    }
    (forward, backward)
}

/// An EEL file may name a node, yet give it neither a place nor a path loss.
fn working_radios(wireless: &Wireless) -> BTreeSet<usize> {
    let placed = wireless
        .tracks
        .iter()
        .filter(|(_, track)| !track.0.is_empty());
    let with_loss = wireless.path_loss.keys().flat_map(|(from, to)| [from, to]);
    placed
        .map(|(node, _)| node)
        .chain(with_loss)
        .map(|node| node.index())
        .collect()
}

/// Whether the steps lead from `start` to each vertex.
fn search(steps: &Steps, start: usize) -> Vec<bool> {
    let mut is_reached = vec![false; steps.len()];
    is_reached[start] = true;
    let mut frontier = vec![start];
    while let Some(vertex) = frontier.pop() {
        for &next in &steps[vertex] {
            if !is_reached[next] {
                is_reached[next] = true;
                frontier.push(next);
            }
        }
    }
    is_reached
}

fn list(network: &Network, nodes: &[usize]) -> String {
    let names = nodes.iter().take(MAX_NAMED);
    let names: Vec<_> = names.map(|&node| network.names[node].as_str()).collect();
    match (names.join(", "), nodes.len()) {
        (name, 1) => format!("node {name}"),
        (names, ..=MAX_NAMED) => format!("nodes {names}"),
        (names, count) => format!("nodes {names} and {} more", count - MAX_NAMED),
    }
}
