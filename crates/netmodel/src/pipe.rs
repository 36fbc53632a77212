//! One direction of a link: a queue, a transmitter and a wire.

use vtsim_plan::{LinkSettings, NodeId, Vertex, VirtualTime};

use crate::packet::Place;
use crate::queue::Queue;
use crate::random::Stream;
use crate::transmitter::Transmitter;
use crate::usage::Account;
use crate::wire::Wire;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PipeId(pub usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Plain,
    /// A node's port off the mesh.
    Inlet,
    /// Sends only while this node hears no other.
    Radio(NodeId),
}

pub struct Pipe {
    pub role: Role,
    pub tail: Place,
    pub head: Place,
    pub settings: LinkSettings,
    pub queue: Queue,
    pub transmitter: Transmitter,
    pub wire: Wire,
    pub account: Account,
    /// When its `Dequeue` step is, if it has one.
    pub next_dequeue: Option<VirtualTime>,
    /// Since when the first in its queue has been waiting for the channel.
    pub contending_since: Option<VirtualTime>,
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
            account: Account::new(ends),
            next_dequeue: None,
            contending_since: None,
            cuts: 0,
        }
    }
}
