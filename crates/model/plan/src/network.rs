//! What carries frames between the nodes.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{
    BitRate, FIRST_INTERFACE, Interface, InterfaceId, InterfaceTable, LinkSettings, NodeId, Span,
    VirtualTime, Wireless,
};

/// An interface or a switch. The interfaces come first, each with its [`InterfaceId`] as its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Vertex(pub u32);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Network {
    /// The name of every vertex. An `eth0` has its node's, and another interface `NODE:NAME`.
    pub names: Vec<String>,
    /// By name, label or id, in lower case.
    lookup: BTreeMap<String, Vec<Vertex>>,
    pub nodes: usize,
    pub interfaces: Vec<Interface>,
    /// The interfaces on each Ethernet segment.
    pub segments: Vec<Vec<InterfaceId>>,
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
#[serde(rename_all = "snake_case")]
pub enum DropReason {
    Loss,
    Queue,
    /// Nothing joins the two, or the receiver is out of range.
    NoPath,
    /// A link that is down, or a partition.
    Down,
    /// Another signal overlapped it at the receiver: a broadcast, or a unicast frame's last attempt.
    Collision,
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
    /// The queue's length, summed over each nanosecond.
    pub queued_frame_ns: u128,
    pub lost: u64,
    pub queue_drops: u64,
    pub down_drops: u64,
    pub marked: u64,
    pub corrupted: u64,
    /// A radio's attempts that failed for an overlap, of the frame or of its ACK.
    pub collisions: u64,
    /// A radio's attempts after each frame's first.
    pub retries: u64,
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
        self.queued_frame_ns += more.queued_frame_ns;
        self.lost += more.lost;
        self.queue_drops += more.queue_drops;
        self.down_drops += more.down_drops;
        self.marked += more.marked;
        self.corrupted += more.corrupted;
        self.collisions += more.collisions;
        self.retries += more.retries;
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
            interfaces: Vec::new(),
            segments: Vec::new(),
            links: Vec::new(),
            mesh: None,
            wireless: None,
            flows: Vec::new(),
            sample_period,
        };
        for (node, name) in (0..).map(NodeId).zip(names) {
            network.add_vertex(name.as_ref());
            network.nodes += 1;
            network.interfaces.push(Interface {
                node,
                number: 0,
                name: FIRST_INTERFACE.into(),
                segment: None,
            });
        }
        network
    }

    pub fn interface_table(&self) -> InterfaceTable {
        InterfaceTable::new(&self.interfaces)
    }

    /// Named interfaces must be added in the order of their nodes, and before any switch.
    pub fn add_interface(&mut self, node: NodeId, name: &str) {
        debug_assert_eq!(self.names.len(), self.interfaces.len());
        let earlier = self.interfaces.last().filter(|last| last.node == node);
        self.interfaces.push(Interface {
            node,
            number: earlier.map_or(0, |earlier| earlier.number) + 1,
            name: name.into(),
            segment: None,
        });
        self.add_vertex(&format!("{}:{name}", self.name(node.into())));
    }

    pub fn interface(&self, id: InterfaceId) -> &Interface {
        &self.interfaces[id.index()]
    }

    pub fn interface_ids(&self) -> impl Iterator<Item = InterfaceId> + use<> {
        (0..=u16::MAX).map(InterfaceId).take(self.interfaces.len())
    }

    /// In the order of their numbers.
    pub fn interfaces_of(&self, node: NodeId) -> impl Iterator<Item = InterfaceId> + use<> {
        let named = &self.interfaces[self.nodes..];
        let first = self.nodes + named.partition_point(|interface| interface.node < node);
        let end = self.nodes + named.partition_point(|interface| interface.node <= node);
        let own = (first..end).filter_map(|index| index.try_into().ok());
        std::iter::once(node.into()).chain(own.map(InterfaceId))
    }

    pub fn switch_names(&self) -> &[String] {
        &self.names[self.interfaces.len()..]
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
        let name = name.trim().to_lowercase();
        let node = || {
            let vertices = self
                .lookup
                .get(name.strip_suffix(FIRST_INTERFACE)?.strip_suffix(':')?)?;
            self.node_at(vertices[0]).map(|_| &vertices[..1])
        };
        let found = self.lookup.get(&name).map(Vec::as_slice);
        found.or_else(node).unwrap_or_default()
    }

    pub fn name(&self, vertex: Vertex) -> &str {
        &self.names[vertex.index()]
    }

    pub fn interface_at(&self, vertex: Vertex) -> Option<InterfaceId> {
        u16::try_from(vertex.0)
            .ok()
            .map(InterfaceId)
            .filter(|interface| interface.index() < self.interfaces.len())
    }

    /// The node whose `eth0` that is.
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

    pub fn settings(&self) -> impl Iterator<Item = &LinkSettings> + Clone {
        let wired = self
            .links
            .iter()
            .flat_map(|link| link.directions.iter().flatten());
        wired
            .chain(&self.mesh)
            .chain(self.wireless.iter().map(|air| &air.settings))
    }
}
