//! One direction of a link: a queue, a transmitter and a wire.

use vtsim_plan::{LinkSettings, LinkUsage, NodeId, Vertex, VirtualTime};

use crate::queue::Queue;
use crate::random::Stream;
use crate::transmitter::Transmitter;
use crate::wire::Wire;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PipeId(pub usize);

/// Where a pipe starts or ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    At(Vertex),
    /// Out of this node's port onto the mesh, or out of its radio.
    Air(NodeId),
    /// Across the mesh, before this node's port.
    Door(NodeId),
}

impl Place {
    pub fn vertex(self) -> Vertex {
        match self {
            Self::At(vertex) => vertex,
            Self::Air(node) | Self::Door(node) => node.into(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Plain,
    /// The port by which a node receives from the mesh.
    Inlet,
    /// This node's queue for the channel, which takes the place of its transmitter and wire.
    Radio(NodeId),
}

/// What a pipe has carried in the current sampling period.
pub struct Account {
    pub ends: [Option<Vertex>; 2],
    /// None while the pipe has been idle in this period.
    pub period: Option<LinkUsage>,
    /// The queue has had this length since that time, which `period` does not yet count.
    pub queued: (usize, VirtualTime),
}

pub struct Pipe {
    pub role: Role,
    /// Where it starts.
    pub tail: Place,
    /// Where it leads.
    pub head: Place,
    pub settings: LinkSettings,
    pub queue: Queue,
    pub transmitter: Transmitter,
    pub wire: Wire,
    pub account: Account,
    /// When its `Dequeue` step is, if it has one.
    pub next_dequeue: Option<VirtualTime>,
    /// How often it has been cut. A packet on its wire is lost if this changes.
    pub cuts: u32,
}

impl Pipe {
    pub fn new(
        role: Role,
        [tail, head]: [Place; 2],
        ends: [Option<Vertex>; 2],
        settings: LinkSettings,
        random: Stream,
    ) -> Self {
        Self {
            role,
            tail,
            head,
            settings,
            queue: Queue::default(),
            transmitter: Transmitter::default(),
            wire: Wire::new(random),
            account: Account {
                ends,
                period: None,
                queued: (0, VirtualTime::ZERO),
            },
            next_dequeue: None,
            cuts: 0,
        }
    }
}
