//! A network as the marks and lines of a drawing, cut down to what a page can show.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::folder::Run;

pub const MAX_VERTICES: usize = 1200;
pub const MAX_EDGES: usize = 5000;
/// In a larger mesh, the links graze the nodes and merge into a blot.
pub const MAX_MESH_NODES_WITH_LINES: usize = 12;

pub struct Vertex<'a> {
    pub name: &'a str,
    /// How many nodes it stands for, from the one with that name on. A switch has none.
    pub nodes: usize,
    pub has_failed: bool,
}

pub struct Graph<'a> {
    /// The nodes, and then the switches.
    pub vertices: Vec<Vertex<'a>>,
    pub links: Vec<[usize; 2]>,
    /// The pairs of radios in range.
    pub in_range: Vec<[usize; 2]>,
    pub is_cut_short: bool,
}

impl<'a> Graph<'a> {
    pub fn of(run: &'a Run) -> Self {
        let mut graph = Self::whole(run);
        if graph.vertices.len() > MAX_VERTICES {
            graph.merge_alike_nodes();
        }
        if graph.vertices.len() > MAX_VERTICES {
            graph.keep_one_part();
        }
        graph.is_cut_short |= graph.edges().count() > MAX_EDGES;
        graph.links.truncate(MAX_EDGES);
        graph.in_range.truncate(MAX_EDGES - graph.links.len());
        graph
    }

    pub fn edges(&self) -> impl Iterator<Item = [usize; 2]> {
        self.links.iter().chain(&self.in_range).copied()
    }

    fn whole(run: &'a Run) -> Self {
        let scenario = &run.scenario;
        let nodes = scenario.nodes.iter().map(|node| Vertex {
            name: &node.name,
            nodes: 1,
            has_failed: run.has_failed(node),
        });
        let switches = scenario.switches.iter().map(|switch| Vertex {
            name: &switch.name,
            nodes: 0,
            has_failed: false,
        });
        let vertices = Vec::from_iter(nodes.chain(switches));
        let numbers: BTreeMap<&str, usize> = vertices.iter().map(|it| it.name).zip(0..).collect();
        // An interface is drawn as its node.
        let number = |name: &str| {
            numbers
                .get(name)
                .or_else(|| numbers.get(name.split_once(':')?.0))
        };
        let edge = |a: &str, b: &str| {
            Some([*number(a)?, *number(b)?]).filter(|ends| ends[0] != ends[1] || a == b)
        };

        let mut links = Vec::new();
        for link in &scenario.links {
            links.extend(edge(&link.between[0], &link.between[1]));
        }
        let mut in_range = BTreeSet::new();
        for node in &scenario.nodes {
            if let Some(switch) = &node.attach {
                links.extend(edge(&node.name, switch));
            }
            let heard = node.in_range.iter();
            let heard = heard.filter_map(|other| edge(&node.name, other));
            in_range.extend(heard.map(|[a, b]| [a.min(b), a.max(b)]));
        }
        let nodes = scenario.nodes.len();
        if scenario.mesh.is_some() && nodes <= MAX_MESH_NODES_WITH_LINES {
            links.extend((0..nodes).flat_map(|b| (0..b).map(move |a| [a, b])));
        }
        Self {
            vertices,
            links,
            in_range: in_range.into_iter().collect(),
            is_cut_short: false,
        }
    }

    fn neighbours(&self) -> Vec<BTreeSet<usize>> {
        let mut neighbours = vec![BTreeSet::new(); self.vertices.len()];
        for [a, b] in self.edges() {
            neighbours[a].insert(b);
            neighbours[b].insert(a);
        }
        neighbours
    }

    /// Makes one vertex of the nodes that have the same neighbours and the same outcome.
    fn merge_alike_nodes(&mut self) {
        let mut firsts = BTreeMap::new();
        let mut is_kept = vec![true; self.vertices.len()];
        for (number, neighbours) in self.neighbours().into_iter().enumerate() {
            let vertex = &self.vertices[number];
            if vertex.nodes == 0 {
                break;
            }
            let first = *firsts
                .entry((neighbours, vertex.has_failed))
                .or_insert(number);
            if first != number {
                self.vertices[first].nodes += 1;
                is_kept[number] = false;
            }
        }
        self.retain(&is_kept);
    }

    /// Keeps the vertices that are fewest hops from the first node that failed, or else from the
    /// first of all.
    fn keep_one_part(&mut self) {
        let neighbours = self.neighbours();
        let failed = self.vertices.iter().position(|it| it.has_failed);
        let mut starts = failed.into_iter().chain(0..neighbours.len());
        let (mut is_kept, mut queue) = (vec![false; neighbours.len()], VecDeque::new());
        let mut room = MAX_VERTICES;
        while room > 0
            && let Some(vertex) = queue.pop_front().or_else(|| starts.next())
        {
            if !std::mem::replace(&mut is_kept[vertex], true) {
                room -= 1;
                queue.extend(&neighbours[vertex]);
            }
        }
        self.retain(&is_kept);
        self.is_cut_short = true;
    }

    fn retain(&mut self, is_kept: &[bool]) {
        let mut next = 0..;
        let numbers = is_kept
            .iter()
            .map(|&it| if it { next.next() } else { None });
        let numbers = Vec::from_iter(numbers);
        for edges in [&mut self.links, &mut self.in_range] {
            let renumbered = |&[a, b]: &[usize; 2]| Some([numbers[a]?, numbers[b]?]);
            *edges = edges.iter().filter_map(renumbered).collect();
        }
        let mut is_kept = is_kept.iter();
        self.vertices.retain(|_| is_kept.next() == Some(&true));
    }
}
