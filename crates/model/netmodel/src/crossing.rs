//! Packets that leave for another rank's model, or come from one.
//!
//! Every rank has the whole network, but works only the pipes that start at its own vertices. So a
//! packet leaves as it enters a wire, a whole delay before it arrives.

use vtsim_plan::{Alterations, Rank, Vertex, VirtualTime, Way};

use crate::fabric::Fabric;
use crate::frame::Frame;
use crate::headers::Headers;
use crate::packet::{Packet, Target};
use crate::pipe::{PipeId, Place};

/// A packet on a wire from one rank to another.
#[derive(Clone, Debug, PartialEq)]
pub struct Crossing {
    pub arrives: VirtualTime,
    pub way: Way,
    pub bytes: u32,
    /// As [`Headers::flow`].
    pub flow: u16,
    pub alterations: Alterations,
    /// Where it is going, each with its frame unless it is a flow's. A frame's next fate comes
    /// from the other rank's model.
    pub targets: Vec<(Vertex, Option<Frame>)>,
}

impl Crossing {
    /// For a packet that has entered the wire of the pipe `id`.
    pub(crate) fn of(packet: &Packet, id: PipeId, arrives: VirtualTime, fabric: &Fabric) -> Self {
        let pipe = &fabric.pipes[id.0];
        // Each rank makes a pair's pipe when it first needs it, so their numbers differ.
        let way = match (pipe.tail, fabric.network.node_at(pipe.head.vertex())) {
            (Place::Air(sender), Some(receiver)) => Way::Pair(sender, receiver),
            _ => Way::Wire(id.0),
        };
        let targets = packet.targets.iter();
        Self {
            arrives,
            way,
            bytes: packet.bytes,
            flow: packet.headers.flow,
            alterations: packet.alterations,
            targets: targets.map(|target| (target.to, target.frame)).collect(),
        }
    }

    /// The packet as it arrives in this rank, and the vertex that it comes from.
    pub(crate) fn to_packet(&self, fabric: &mut Fabric) -> (Packet, Vertex) {
        let id = match self.way {
            Way::Wire(number) => Some(PipeId(number)),
            Way::Pair(from, to) => fabric.pair(from.into(), to.into()),
            Way::Outside => None,
        };
        let (from, place, via) = match id {
            Some(id) => {
                let pipe = &fabric.pipes[id.0];
                (pipe.tail.vertex(), pipe.head, Some((id, pipe.cuts)))
            }
            None => (Vertex(0), Place::At(self.targets[0].0), None),
        };
        let targets = self.targets.iter();
        let packet = Packet {
            targets: targets.map(|&(to, frame)| Target { to, frame }).collect(),
            bytes: self.bytes,
            headers: self.targets[0]
                .1
                .map_or(Headers::of_flow(self.flow), |frame| frame.headers),
            alterations: self.alterations,
            place,
            via,
            has_set_out: true,
            since: self.arrives,
            step: 0,
        };
        (packet, from)
    }
}

/// Which vertices belong to other ranks, and the packets that have left for them.
pub struct Departures {
    /// The rank of each vertex. Empty if there is only one rank.
    ranks: Vec<Rank>,
    own: Rank,
    waiting: Vec<(Rank, Crossing)>,
}

impl Departures {
    pub fn new(ranks: Vec<Rank>, own: Rank) -> Self {
        Self {
            ranks,
            own,
            waiting: Vec::new(),
        }
    }

    /// The vertex's rank, if that is not ours.
    pub fn other_rank(&self, vertex: Vertex) -> Option<Rank> {
        self.ranks
            .get(vertex.index())
            .copied()
            .filter(|&rank| rank != self.own)
    }

    pub fn push(&mut self, to: Rank, crossing: Crossing) {
        self.waiting.push((to, crossing));
    }

    pub fn take(&mut self) -> Vec<(Rank, Crossing)> {
        std::mem::take(&mut self.waiting)
    }
}
