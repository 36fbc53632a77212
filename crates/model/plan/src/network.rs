//! What carries frames between the nodes.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{BitRate, LinkSettings, NodeId, Span, VirtualTime, Wireless, suggestion};

/// Two names that may mean more pairs than this are ambiguous, whatever the links.
const MOST_CANDIDATES: usize = 1000;

/// A node or a switch. The nodes come first, each with its [`NodeId`] as its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Vertex(pub u32);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Network {
    /// The name of every vertex.
    pub names: Vec<String>,
    /// By name, label or id, in lower case.
    lookup: BTreeMap<String, Vec<Vertex>>,
    /// How many of them are nodes.
    pub nodes: usize,
    pub links: Vec<Link>,
    /// If set, every pair of nodes is joined directly, and the rate and queue are each node's own.
    pub mesh: Option<LinkSettings>,
    pub wireless: Option<Wireless>,
    pub flows: Vec<Flow>,
    /// How often the use of each link is written down.
    pub sample_period: Span,
}

/// One from a switch to itself is crossed by frames between two nodes on that switch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Link {
    pub between: [Vertex; 2],
    /// From the first end to the second, and back. A one-way link lacks the way back.
    pub directions: [Option<LinkSettings>; 2],
    /// Made by `attach`, from the node to its switch.
    pub is_attachment: bool,
}

/// Modelled traffic that loads the links and reaches no node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Flow {
    pub from: Vertex,
    pub to: Vertex,
    /// The mean, or for on/off the rate while on.
    pub rate: BitRate,
    pub frame_bytes: u32,
    pub pattern: Pattern,
    pub start: VirtualTime,
    pub stop: VirtualTime,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Pattern {
    Constant,
    Poisson,
    OnOff { on: Span, off: Span },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DropReason {
    Loss,
    Queue,
    /// Nothing joins the two, or the receiver is out of range.
    NoPath,
    /// A link that is down, or a partition.
    Down,
}

/// What one direction of a link has carried, in all or in one period.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LinkUsage {
    /// A missing end stands for all of a node's peers: this is the node's own port or radio.
    pub ends: [Option<Vertex>; 2],
    /// Those that left the queue, whether or not they were then lost.
    pub frames: u64,
    pub bytes: u64,
    pub max_queue_frames: u64,
    pub lost: u64,
    pub queue_drops: u64,
    pub down_drops: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct LinkSample {
    pub end: VirtualTime,
    pub length: Span,
    pub usage: LinkUsage,
}

impl LinkUsage {
    pub fn add(&mut self, more: &Self) {
        self.frames += more.frames;
        self.bytes += more.bytes;
        self.max_queue_frames = self.max_queue_frames.max(more.max_queue_frames);
        self.lost += more.lost;
        self.queue_drops += more.queue_drops;
        self.down_drops += more.down_drops;
    }
}

impl Vertex {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl From<NodeId> for Vertex {
    fn from(node: NodeId) -> Self {
        Self(node.0.into())
    }
}

impl Network {
    /// With nothing between them yet.
    pub fn of_nodes(names: impl IntoIterator<Item = impl AsRef<str>>, sample_period: Span) -> Self {
        let mut network = Self {
            names: Vec::new(),
            lookup: BTreeMap::new(),
            nodes: 0,
            links: Vec::new(),
            mesh: None,
            wireless: None,
            flows: Vec::new(),
            sample_period,
        };
        for name in names {
            network.add_vertex(name.as_ref());
            network.nodes += 1;
        }
        network
    }

    pub fn add_vertex(&mut self, name: &str) -> Vertex {
        let vertex = Vertex(
            self.names
                .len()
                .try_into()
                .expect("the reader limits the vertices"),
        );
        self.names.push(name.into());
        self.add_alias(name, vertex);
        vertex
    }

    pub fn add_alias(&mut self, alias: &str, vertex: Vertex) {
        let vertices = self.lookup.entry(alias.to_lowercase()).or_default();
        if vertices.last() != Some(&vertex) {
            vertices.push(vertex);
        }
    }

    /// Every vertex that `name` may mean.
    pub fn named(&self, name: &str) -> &[Vertex] {
        self.lookup
            .get(&name.trim().to_lowercase())
            .map_or(&[], Vec::as_slice)
    }

    pub fn ambiguity(&self, name: &str, meanings: &[Vertex]) -> String {
        let names: Vec<_> = meanings
            .iter()
            .take(8)
            .map(|&vertex| format!("{:?}", self.name(vertex)))
            .collect();
        format!("{name:?} is ambiguous; write {}", names.join(" or "))
    }

    /// The ends of every link, both ways round.
    pub fn wired_pairs(&self) -> BTreeSet<[Vertex; 2]> {
        let ends = self.links.iter().map(|link| link.between);
        ends.flat_map(|[a, b]| [[a, b], [b, a]]).collect()
    }

    /// The ends of the link that these names mean. `wired` is from [`Network::wired_pairs`].
    pub fn link_named(
        &self,
        names: [&str; 2],
        wired: &BTreeSet<[Vertex; 2]>,
    ) -> Result<[Vertex; 2], String> {
        let [firsts, seconds] = names.map(|name| self.named(name));
        if let Some(unknown) = names.iter().find(|name| self.named(name).is_empty()) {
            let hint = suggestion(unknown, self.names.iter().map(String::as_str));
            return Err(format!("there is no node or switch {unknown:?}{hint}"));
        }
        let is_joined = |pair: &[Vertex; 2]| {
            firsts.len() * seconds.len() > MOST_CANDIDATES
                || wired.contains(pair)
                || self.shared_medium(*pair).is_some()
        };
        let pairs = firsts
            .iter()
            .flat_map(|&a| seconds.iter().map(move |&b| [a, b]));
        match pairs.filter(is_joined).take(2).collect::<Vec<_>>()[..] {
            [] => Err(format!("no link joins {:?} and {:?}", names[0], names[1])),
            [pair] => Ok(pair),
            [one, other, ..] if one[0] != other[0] => Err(self.ambiguity(names[0], firsts)),
            _ => Err(self.ambiguity(names[1], seconds)),
        }
    }

    pub fn name(&self, vertex: Vertex) -> &str {
        &self.names[vertex.index()]
    }

    pub fn node_at(&self, vertex: Vertex) -> Option<NodeId> {
        u16::try_from(vertex.0)
            .ok()
            .map(NodeId)
            .filter(|node| node.index() < self.nodes)
    }

    /// What joins two nodes directly, if they share the mesh or the air.
    pub fn shared_medium(&self, ends: [Vertex; 2]) -> Option<&LinkSettings> {
        let (a, b) = (self.node_at(ends[0])?, self.node_at(ends[1])?);
        let air = self
            .wireless
            .as_ref()
            .filter(|air| air.has_radio(a) && air.has_radio(b));
        self.mesh
            .as_ref()
            .or(air.map(|air| &air.settings))
            .filter(|_| a != b)
    }

    pub fn settings(&self) -> impl Iterator<Item = &LinkSettings> {
        let wired = self
            .links
            .iter()
            .flat_map(|link| link.directions.iter().flatten());
        wired
            .chain(&self.mesh)
            .chain(self.wireless.iter().map(|air| &air.settings))
    }
}
