//! Shares a network out among ranks, so that the load is even and the shortest cut link is long.
//!
//! It joins vertices along ever longer links, and keeps the last grouping that still packs evenly.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use vtsim_plan::{Action, LinkChange, LinkSettings, NetworkAction, Rank, Scenario, Span, Vertex};

/// How much more than the best packing's load a rank may get, for the sake of a longer cut.
const SLACK_PERCENT: u64 = 15;

#[derive(Clone, Debug, PartialEq)]
pub struct Sharing {
    /// For each vertex.
    pub ranks: Vec<Rank>,
    /// The least delay from one rank to another, at any time of the run.
    pub lookahead: Span,
}

type Edge = (Span, [usize; 2]);

/// A union-find forest. A root has its group's vCPUs, and the rank that a node of it names.
#[derive(Clone)]
struct Groups {
    parents: Vec<usize>,
    loads: Vec<u64>,
    pins: Vec<Option<Rank>>,
}

impl Groups {
    fn root(&mut self, mut vertex: usize) -> usize {
        while self.parents[vertex] != vertex {
            self.parents[vertex] = self.parents[self.parents[vertex]];
            vertex = self.parents[vertex];
        }
        vertex
    }

    /// Returns whether both had nodes, or none if they name different ranks.
    fn join(&mut self, ends: [usize; 2]) -> Option<bool> {
        let [a, b] = ends.map(|end| self.root(end));
        let (root, other) = (a.min(b), a.max(b));
        if self.pins[a].zip(self.pins[b]).is_some_and(|(a, b)| a != b) {
            return None;
        } else if a == b {
            return Some(false);
        }
        let load = std::mem::take(&mut self.loads[other]);
        self.parents[other] = root;
        self.loads[root] += load;
        self.pins[root] = self.pins[root].or(self.pins[other]);
        Some(load > 0)
    }

    /// The rank of each root that has nodes, and the greatest load. None if a rank gets no node.
    fn pack(&self, nodes: usize, count: Rank) -> Option<(Vec<Rank>, u64)> {
        let mut roots: Vec<usize> = (0..nodes).filter(|&node| self.loads[node] > 0).collect();
        roots.sort_by_key(|&root| (self.pins[root].is_none(), Reverse(self.loads[root])));
        let (mut ranks, mut loads) = (vec![0; nodes], vec![0; count.into()]);
        for root in roots {
            ranks[root] =
                self.pins[root].or((0..count).min_by_key(|&rank| loads[usize::from(rank)]))?;
            loads[usize::from(ranks[root])] += self.loads[root];
        }
        Some((ranks, *loads.iter().max().filter(|_| !loads.contains(&0))?))
    }
}

/// The scripted changes to the way from one vertex to another, in order.
fn changes_by_way(scenario: &Scenario) -> BTreeMap<[Vertex; 2], Vec<&LinkChange>> {
    let mut by_way = BTreeMap::<_, Vec<_>>::new();
    for event in &scenario.events {
        if let Action::Network(NetworkAction::Link([a, b], changes)) = &event.action {
            by_way.entry([*a, *b]).or_default().push(&changes[0]);
            if a != b {
                by_way.entry([*b, *a]).or_default().push(&changes[1]);
            }
        }
    }
    by_way
}

/// The least delay of a way, through all of its changes.
fn least_ever(first: &LinkSettings, changes: &[&LinkChange]) -> Span {
    let (mut settings, mut least) = (first.clone(), first.least_delay());
    for change in changes {
        settings = settings.with(change);
        least = least.min(settings.least_delay());
    }
    least
}

/// Shortest first. A chain through the nodes of a mesh or a channel stands for all of their pairs.
fn edges(scenario: &Scenario) -> Vec<Edge> {
    let (network, mut edges) = (&scenario.network, Vec::new());
    let changes = changes_by_way(scenario);
    let mut add = |[a, b]: [Vertex; 2], directions: [Option<&LinkSettings>; 2]| {
        for (ends, settings) in [[a, b], [b, a]].into_iter().zip(directions) {
            edges.extend(settings.map(|settings| {
                (
                    least_ever(settings, changes.get(&ends).map_or(&[], Vec::as_slice)),
                    ends.map(Vertex::index),
                )
            }));
        }
    };
    for link in &network.links {
        add(link.between, link.directions.each_ref().map(Option::as_ref));
    }
    for &ends in changes.keys() {
        add(ends, [network.shared_medium(ends), None]);
    }
    if let Some(mesh) = &network.mesh {
        edges.extend((1..network.nodes).map(|node| (mesh.least_delay(), [node - 1, node])));
    }
    let radios: Vec<usize> = network
        .wireless
        .iter()
        .flat_map(|air| air.tracks.keys())
        .map(|node| node.index())
        .collect();
    edges.extend(
        radios
            .windows(2)
            .map(|pair| (Span::ZERO, [pair[0], pair[1]])),
    );
    edges.sort();
    edges
}

/// The error says why it cannot be done.
pub fn share_out(scenario: &Scenario, count: Rank) -> Result<Sharing, String> {
    let (names, nodes, edges) = (
        &scenario.network.names,
        scenario.nodes.len(),
        edges(scenario),
    );
    if let Some(group) = scenario
        .groups
        .iter()
        .find(|group| group.rank >= Some(count))
    {
        return Err(format!(
            "{} names a rank that is not from 0 to {}",
            scenario.node(group.members[0]).name,
            count - 1
        ));
    } else if nodes < count.into() {
        return Err(format!(
            "{count} ranks need as many nodes, and there are {nodes}"
        ));
    }
    let of_nodes = Vec::from_iter(
        scenario
            .nodes_with_ids()
            .map(|(id, _)| scenario.group_of(id)),
    );
    let node = |vertex: usize| of_nodes.get(vertex);
    let mut groups = Groups {
        parents: (0..names.len()).collect(),
        loads: (0..names.len())
            .map(|vertex| node(vertex).map_or(0, |node| node.vcpus.into()))
            .collect(),
        pins: (0..names.len()).map(|vertex| node(vertex)?.rank).collect(),
    };
    for (vertex, interface) in scenario.network.interfaces.iter().enumerate() {
        groups.join([interface.node.index(), vertex]);
    }
    let (instant, delayed) =
        edges.split_at(edges.partition_point(|(delay, _)| *delay == Span::ZERO));
    let refusal = |[a, b]: [usize; 2]| {
        format!(
            "{count} ranks would have to cut between {} and {}, which have no latency between \
             them or share a radio channel; ranks can only run ahead of each other by \
             the latency of what is cut",
            names[a], names[b]
        )
    };
    let mut last_join = None;
    for &(_, ends) in instant {
        if groups.join(ends).ok_or_else(|| refusal(ends))? {
            last_join = Some(ends);
        }
    }
    let (mut packing, best_load) = groups.pack(nodes, count).ok_or_else(|| {
        last_join.map_or(
            format!("the ranks that the nodes name leave one of the {count} empty"),
            refusal,
        )
    })?;
    let mut kept = 0;
    let mut trial = groups.clone();
    for level in delayed.chunk_by(|a, b| a.0 == b.0) {
        match level.iter().try_fold(false, |changed, (_, ends)| {
            Some(changed | trial.join(*ends)?)
        }) {
            Some(false) => {}
            Some(true) => match trial.pack(nodes, count) {
                Some((ranks, load)) if load * 100 <= best_load * (100 + SLACK_PERCENT) => {
                    packing = ranks
                }
                _ => break,
            },
            None => break,
        }
        kept += level.len();
    }
    for (_, ends) in &delayed[..kept] {
        groups.join(*ends);
    }
    // A group of switches alone has no load, and goes with the first rank.
    let ranks: Vec<Rank> = (0..names.len())
        .map(|vertex| packing.get(groups.root(vertex)).copied().unwrap_or(0))
        .collect();
    let cut = edges.iter().find(|(_, [a, b])| ranks[*a] != ranks[*b]);
    Ok(Sharing {
        lookahead: cut.map_or(Span::FOREVER, |edge| edge.0),
        ranks,
    })
}
