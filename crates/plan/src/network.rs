//! What carries frames between the nodes.

use serde::{Deserialize, Serialize};

use crate::{BitRate, LinkSettings, NodeId, Span, VirtualTime, Wireless};

/// A node or a switch. The nodes come first, each with its [`NodeId`] as its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Vertex(pub u32);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Network {
    /// The name of every vertex.
    pub names: Vec<String>,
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
    pub fn name(&self, vertex: Vertex) -> &str {
        &self.names[vertex.index()]
    }

    pub fn node_at(&self, vertex: Vertex) -> Option<NodeId> {
        u16::try_from(vertex.0).ok().map(NodeId).filter(|node| node.index() < self.nodes)
    }

    /// What joins two nodes directly, if they share the mesh or the air.
    pub fn shared_medium(&self, ends: [Vertex; 2]) -> Option<&LinkSettings> {
        let (a, b) = (self.node_at(ends[0])?, self.node_at(ends[1])?);
        let air = self.wireless.as_ref().filter(|air| air.has_radio(a) && air.has_radio(b));
        self.mesh.as_ref().or(air.map(|air| &air.settings)).filter(|_| a != b)
    }

    /// Whether there is anything between these two that an event could change.
    pub fn joins(&self, [a, b]: [Vertex; 2]) -> bool {
        let is_it = |link: &Link| link.between == [a, b] || link.between == [b, a];
        self.shared_medium([a, b]).is_some() || self.links.iter().any(is_it)
    }

    pub fn settings(&self) -> impl Iterator<Item = &LinkSettings> {
        let wired = self.links.iter().flat_map(|link| link.directions.iter().flatten());
        wired.chain(&self.mesh).chain(self.wireless.iter().map(|air| &air.settings))
    }
}
