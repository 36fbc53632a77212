//! The network model: frames and their send times go in, fates and their times come out.
//!
//! It reads no clock and does no I/O. Its invariants:
//!
//! - Every frame, and every duplicate of one, gets exactly one fate.
//! - No frame reaches a node sooner than [`Model::lookahead`] after it was sent, or before
//!   [`Model::next_due`] last said. A [`Model::change`] voids both answers.
//! - Fates do not depend on how different senders' submissions interleave, nor on how often the
//!   model is polled.

mod agenda;
mod border;
mod changes;
mod fabric;
mod flow;
mod forwarding;
mod horizon;
mod packet;
mod pipe;
mod queue;
mod random;
mod routes;
mod sharing;
mod transmitter;
mod usage;
mod wire;

use std::collections::VecDeque;

use slab::Slab;
pub use vtsim_plan::DropReason;
use vtsim_plan::{LinkSample, Network, NodeId, Rank, Span, VirtualTime};

use agenda::{Agenda, Step};
use border::Border;
pub use border::Crossing;
use fabric::Fabric;
use flow::Source;
use horizon::Horizon;
use packet::Packet;
pub use sharing::{Sharing, share_out};
use usage::Sampler;

/// The caller's name for a frame. The model only hands it back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FrameId(pub u64);

/// A frame on its way to one receiver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    pub id: FrameId,
    pub from: NodeId,
    pub to: NodeId,
    /// The Ethernet frame's length, without the frame check sequence.
    pub bytes: u32,
    /// One of the copies of a broadcast, which share each link until their paths part.
    pub is_broadcast: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Deliver {
        frame: Frame,
        due: VirtualTime,
    },
    Drop {
        frame: Frame,
        reason: DropReason,
    },
    /// The frame will have one more fate than it had.
    Duplicate {
        frame: Frame,
    },
}

impl Fate {
    pub fn frame(self) -> Frame {
        let (Self::Deliver { frame, .. } | Self::Drop { frame, .. } | Self::Duplicate { frame }) =
            self;
        frame
    }
}

pub struct Model {
    now: VirtualTime,
    fabric: Fabric,
    agenda: Agenda,
    packets: Slab<Packet>,
    sources: Vec<Source>,
    border: Border,
    horizon: Horizon,
    sampler: Sampler,
    fates: VecDeque<Fate>,
    /// For each node, its group in the partition.
    groups: Vec<usize>,
    /// For each node, its latest broadcast, while that has not set out.
    open_broadcasts: Vec<Option<usize>>,
}

impl Model {
    pub fn new(network: &Network, seed: u64) -> Self {
        Self::of_rank(network, seed, Vec::new(), 0)
    }

    /// One rank's part. `ranks` has that of each vertex.
    pub fn of_rank(network: &Network, seed: u64, ranks: Vec<Rank>, own: Rank) -> Self {
        let border = Border::new(ranks, own);
        let mut agenda = Agenda::default();
        let sources = Source::all(network, seed);
        for (index, source) in sources.iter().enumerate() {
            if border.foreign(source.flow.from).is_none() {
                agenda.push(source.flow.start, Step::Emit(index));
            }
        }
        Self {
            now: VirtualTime::ZERO,
            fabric: Fabric::new(network, seed),
            agenda,
            packets: Slab::new(),
            sources,
            border,
            horizon: Horizon::new(network.nodes),
            sampler: Sampler::new(network.sample_period),
            fates: VecDeque::new(),
            groups: vec![0; network.nodes],
            open_broadcasts: vec![None; network.nodes],
        }
    }

    /// The least delay of any frame into `to`, or [`Span::FOREVER`] if nothing reaches it.
    pub fn lookahead(&mut self, to: NodeId) -> Span {
        self.fabric.lookahead(to)
    }

    /// Takes a frame sent at `sent`, which is not before the last poll. One sender's frames must
    /// come in the order that it sent them, and the copies of a broadcast together.
    pub fn submit(&mut self, frame: Frame, sent: VirtualTime) {
        let sent = sent.max(self.now);
        let open = &mut self.open_broadcasts[frame.from.index()];
        let sibling = open.filter(|&slot| self.packets[slot].is_broadcast_of(frame, sent));
        let slot = sibling.unwrap_or_else(|| {
            let slot = self.packets.insert(Packet::sent_by(frame, sent));
            self.agenda
                .push_from(sent, frame.from.into(), Step::Send(slot));
            slot
        });
        *open = Some(slot).filter(|_| frame.is_broadcast);
        self.packets[slot].add_target(frame);
        let way = self
            .fabric
            .least_delay(self.packets[slot].place, frame.to.into(), frame.bytes);
        self.horizon.expect(frame.to, sent + way, self.now);
    }

    /// The next fate at or before `now`. No frame sent before `now` may be submitted afterwards.
    pub fn poll(&mut self, now: VirtualTime) -> Option<Fate> {
        while self.fates.is_empty() {
            let Some((time, step)) = self.agenda.pop(now) else {
                self.now = self.now.max(now);
                break;
            };
            self.now = time;
            self.take(step);
        }
        self.fates.pop_front()
    }

    /// A time before which no frame now in the model reaches `to`. Poll then: one may, or the
    /// answer will have moved on. Ask only once a poll has returned nothing.
    pub fn next_due(&mut self, to: NodeId) -> Option<VirtualTime> {
        let in_queues = self
            .horizon
            .queues_with(to)
            .map(|pipe| self.fabric.earliest_out_of(pipe, to));
        let in_queues = in_queues.min();
        let under_way = self.horizon.earliest(to, self.now);
        in_queues
            .into_iter()
            .chain(under_way)
            .min()
            .filter(|&time| time != VirtualTime::NEVER)
    }

    /// No poll before this time does anything.
    pub fn quiet_until(&self) -> VirtualTime {
        self.agenda.next_time()
    }

    /// The use of each link in each period that has ended since the last call.
    pub fn take_samples(&mut self) -> Vec<LinkSample> {
        std::mem::take(&mut self.sampler.samples)
    }

    /// Cuts the period short at the time of the last poll.
    pub fn end_period(&mut self) {
        self.sampler.end_period(&mut self.fabric.pipes, self.now);
    }
}
