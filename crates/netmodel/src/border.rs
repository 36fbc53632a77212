//! Packets that leave for another rank's model, or come from one.
//!
//! Every rank has the whole network, but works only the pipes that start at its own vertices. So a
//! packet leaves as it enters a wire, a whole delay before it arrives.

use vtsim_plan::{Rank, Vertex, VirtualTime, Way};

use crate::agenda::Step;
use crate::packet::{Packet, Place, Target};
use crate::pipe::PipeId;
use crate::{Frame, Model};

#[derive(Clone, Debug, PartialEq)]
pub struct Crossing {
    pub arrives: VirtualTime,
    pub way: Way,
    pub bytes: u32,
    /// Each with its frame, unless it is a flow's. A frame's next fate comes from the other model.
    pub targets: Vec<(Vertex, Option<Frame>)>,
}

#[derive(Default)]
pub struct Border {
    /// For each vertex; empty if there is only one.
    pub ranks: Vec<Rank>,
    pub own: Rank,
    departures: Vec<(Rank, Crossing)>,
}

impl Border {
    pub fn new(ranks: Vec<Rank>, own: Rank) -> Self {
        Self {
            ranks,
            own,
            departures: Vec::new(),
        }
    }

    /// The vertex's rank, if that is not ours.
    pub fn foreign(&self, vertex: Vertex) -> Option<Rank> {
        self.ranks
            .get(vertex.index())
            .copied()
            .filter(|&rank| rank != self.own)
    }
}

impl Model {
    /// The packet has entered the wire of `pipe`.
    pub(crate) fn send_over(&mut self, slot: usize, pipe: PipeId, arrives: VirtualTime) {
        let pipe_ends = &self.fabric.pipes[pipe.0];
        let (from, to) = (pipe_ends.tail.vertex(), pipe_ends.head.vertex());
        let Some(rank) = self.border.foreign(to) else {
            self.agenda.push_from(arrives, from, Step::Arrive(slot));
            return self.expect(slot, arrives);
        };
        let way = match (pipe_ends.tail, self.fabric.network.node_at(to)) {
            (Place::Air(sender), Some(receiver)) => Way::Pair(sender, receiver),
            _ => Way::Wire(pipe.0),
        };
        debug_assert!(self.border.foreign(from).is_none());
        let packet = self.packets.remove(slot);
        let targets = packet
            .targets
            .iter()
            .map(|target| (target.to, target.frame))
            .collect();
        self.border.departures.push((
            rank,
            Crossing {
                arrives,
                way,
                bytes: packet.bytes,
                targets,
            },
        ));
    }

    /// Those that polls have sent on their way since the last call, each with where it goes.
    pub fn take_departures(&mut self) -> Vec<(Rank, Crossing)> {
        std::mem::take(&mut self.border.departures)
    }

    /// It must not arrive before the last poll, and there must have been no change since it left.
    pub fn take_in(&mut self, crossing: &Crossing) {
        let pipe = match crossing.way {
            Way::Wire(number) => Some(PipeId(number)),
            Way::Pair(from, to) => self.fabric.pair(from.into(), to.into()),
            Way::Outside => None,
        };
        let pipe = pipe.map(|id| (id, &self.fabric.pipes[id.0]));
        let from = pipe.map_or(Vertex(0), |(_, pipe)| pipe.tail.vertex());
        let slot = self.packets.insert(Packet {
            targets: crossing
                .targets
                .iter()
                .map(|&(to, frame)| Target { to, frame })
                .collect(),
            bytes: crossing.bytes,
            place: pipe.map_or(Place::At(crossing.targets[0].0), |(_, pipe)| pipe.head),
            via: pipe.map(|(id, pipe)| (id, pipe.cuts)),
            has_set_out: true,
            since: crossing.arrives,
        });
        self.agenda
            .push_from(crossing.arrives, from, Step::Arrive(slot));
        self.expect(slot, crossing.arrives);
    }
}
