//! The best paths between nodes, over the links and through the air as they are at time 0.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::mem::replace;
use std::ops::Add;

use vtsim_plan::{InterfaceId, Network, NodeId, Span, Vertex, VirtualTime};

/// Less is better, in the order of the fields. The last grows with every hop, so the routes have no
/// loop.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cost {
    /// Links that start down, and hops between radios that start out of range.
    broken_hops: u32,
    /// As for frames, a wired path wins over the air.
    radio_hops: u32,
    latency: Span,
    hops: u32,
}

impl Add for Cost {
    type Output = Self;

    fn add(self, more: Self) -> Self {
        Self {
            broken_hops: self.broken_hops + more.broken_hops,
            radio_hops: self.radio_hops + more.radio_hops,
            latency: self.latency + more.latency,
            hops: self.hops + more.hops,
        }
    }
}

/// How a path starts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct FirstHop {
    pub out: InterfaceId,
    /// None until the path has reached another node.
    pub gateway: Option<InterfaceId>,
}

/// For each other node that can be reached, the cost and the start of the best path.
pub type Paths = BTreeMap<NodeId, (Cost, FirstHop)>;

pub struct Graph<'a> {
    network: &'a Network,
    /// For each vertex, where its links lead.
    outlets: Vec<Vec<(Vertex, Cost)>>,
    /// For each radio, those in range both ways, since a frame needs its ACK.
    radios: BTreeMap<Vertex, Vec<Vertex>>,
    /// Of a hop between two that are in range.
    radio_cost: Cost,
}

impl<'a> Graph<'a> {
    pub fn new(network: &'a Network) -> Self {
        let mut graph = Self {
            network,
            outlets: vec![Vec::new(); network.names.len()],
            radios: BTreeMap::new(),
            radio_cost: Cost::default(),
        };
        for link in &network.links {
            let [a, b] = link.between;
            for ([from, to], settings) in [[a, b], [b, a]].into_iter().zip(&link.directions) {
                let cost = settings.as_ref().map(|settings| Cost {
                    broken_hops: (!settings.up).into(),
                    radio_hops: 0,
                    latency: settings.latency,
                    hops: 1,
                });
                graph.outlets[from.index()].extend(cost.map(|cost| (to, cost)));
            }
        }
        if let Some(air) = &network.wireless {
            let hears = |from, to| air.reaches(from, to, VirtualTime::ZERO);
            for &node in air.tracks.keys() {
                let others = air.tracks.keys().copied();
                let others = others.filter(|&to| hears(node, to) && hears(to, node));
                graph
                    .radios
                    .insert(node.into(), others.map(Vertex::from).collect());
            }
            graph.radio_cost = Cost {
                broken_hops: 0,
                radio_hops: 1,
                latency: air.settings.latency,
                hops: 1,
            };
        }
        graph
    }

    /// If the node has just one link and no radio: its interface, and the link's far end.
    pub fn only_link(&self, node: NodeId) -> Option<(InterfaceId, Vertex)> {
        let links = self.network.interfaces_of(node).flat_map(|id| {
            let outlets = self.outlets[id.index()].iter();
            outlets.map(move |&(far, _)| (id, far))
        });
        match Vec::from_iter(links.take(2))[..] {
            [only] if !self.radios.contains_key(&node.into()) => Some(only),
            _ => None,
        }
    }

    /// Only over the interfaces for which `is_usable`.
    pub fn paths_from(&self, source: NodeId, is_usable: impl Fn(InterfaceId) -> bool) -> Paths {
        let network = self.network;
        let is_usable = |vertex| network.interface_at(vertex).is_none_or(&is_usable);
        let mut search = Search::new(self, &is_usable);
        let mut paths = Paths::new();
        for out in network.interfaces_of(source) {
            search.leave(out.into(), Cost::default(), FirstHop { out, gateway: None });
        }
        while let Some(Reverse((cost, mut hop, vertex))) = search.frontier.pop() {
            let Some(interface) = network.interface_at(vertex) else {
                search.leave(vertex, cost, hop);
                continue;
            };
            let node = network.interface(interface).node;
            if node != source && !paths.contains_key(&node) {
                hop.gateway.get_or_insert(interface);
                paths.insert(node, (cost, hop));
                for out in network.interfaces_of(node) {
                    search.leave(out.into(), cost, hop);
                }
            }
        }
        paths
    }
}

/// Dijkstra's. It leaves vertices in the order of their costs, and every hop in range costs the
/// same, so the first such hop to a radio is the best. The same holds of the hops out of range.
struct Search<'a> {
    graph: &'a Graph<'a>,
    frontier: BinaryHeap<Reverse<(Cost, FirstHop, Vertex)>>,
    is_usable: &'a dyn Fn(Vertex) -> bool,
    /// These two are for each vertex.
    has_left: Vec<bool>,
    is_heard: Vec<bool>,
    /// How many radios have had no hop in range yet.
    unheard: usize,
    has_left_a_radio: bool,
}

impl<'a> Search<'a> {
    fn new(graph: &'a Graph, is_usable: &'a dyn Fn(Vertex) -> bool) -> Self {
        let vertices = graph.outlets.len();
        Self {
            graph,
            frontier: BinaryHeap::new(),
            is_usable,
            has_left: vec![false; vertices],
            is_heard: vec![false; vertices],
            unheard: graph.radios.len(),
            has_left_a_radio: false,
        }
    }

    fn leave(&mut self, from: Vertex, cost: Cost, hop: FirstHop) {
        if !(self.is_usable)(from) || replace(&mut self.has_left[from.index()], true) {
            return;
        }
        let graph = self.graph;
        for &(to, more) in &graph.outlets[from.index()] {
            self.reach(to, cost + more, hop);
        }
        let Some(in_range) = graph.radios.get(&from).filter(|_| self.unheard > 0) else {
            return;
        };
        let mut cost = cost + graph.radio_cost;
        for &to in in_range {
            if !replace(&mut self.is_heard[to.index()], true) {
                self.unheard -= 1;
                self.reach(to, cost, hop);
            }
        }
        // A radio that nothing reaches yet may come into range, as a link that is down may come up.
        if !replace(&mut self.has_left_a_radio, true) {
            cost.broken_hops += 1;
            for &to in graph.radios.keys() {
                self.reach(to, cost, hop);
            }
        }
    }

    fn reach(&mut self, to: Vertex, cost: Cost, hop: FirstHop) {
        if (self.is_usable)(to) {
            self.frontier.push(Reverse((cost, hop, to)));
        }
    }
}
