//! The way into the model: it makes packets of frames and flows, and has the forwarder move them.

use vtsim_plan::{
    EthernetHeader, InterfaceId, LinkSample, Network, NetworkAction, Rank, Span, VirtualTime,
};

use crate::agenda::Step;
use crate::crossing::{Crossing, Departures};
use crate::flow::Source;
use crate::forwarder::Forwarder;
use crate::frame::{Fate, Frame};
use crate::learning::{Learning, Receivers};
use crate::packet::Packet;

pub struct Model {
    forwarder: Forwarder,
    learning: Learning,
    /// For each flow.
    sources: Vec<Source>,
    /// For each interface, the packet of its latest broadcast, while more copies may still join it.
    open_broadcasts: Vec<Option<usize>>,
}

impl Model {
    pub fn new(network: &Network, seed: u64) -> Self {
        Self::of_rank(network, seed, Vec::new(), 0)
    }

    /// The part of the network that the rank `own` works. `ranks` has the rank of each vertex.
    pub fn of_rank(network: &Network, seed: u64, ranks: Vec<Rank>, own: Rank) -> Self {
        let mut forwarder = Forwarder::new(network, seed, Departures::new(ranks, own));
        let sources = Source::all(network, seed);
        for (index, source) in sources.iter().enumerate() {
            if forwarder.departures.other_rank(source.flow.from).is_none() {
                forwarder.plan_emission(index, source.flow.from, source.flow.start);
            }
        }
        Self {
            forwarder,
            learning: Learning::new(network),
            sources,
            open_broadcasts: vec![None; network.interfaces.len()],
        }
    }

    /// No frame into `to` takes less. It is zero only if one can take no time, and
    /// [`Span::FOREVER`] if nothing reaches it.
    pub fn lookahead(&mut self, to: InterfaceId) -> Span {
        self.forwarder.lookahead(to)
    }

    /// Who gets a frame from an interface on a segment. The model must have been polled at `sent`.
    pub fn receivers(
        &mut self,
        from: InterfaceId,
        header: &EthernetHeader,
        sent: VirtualTime,
    ) -> Receivers {
        self.learning.receivers(from, header, sent)
    }

    /// Takes a frame sent at `sent`, which is not before the last poll. One sender's frames must
    /// come in the order that it sent them, and the copies of a broadcast together.
    pub fn submit(&mut self, frame: Frame, sent: VirtualTime) {
        let sent = sent.max(self.forwarder.now());
        let open = &mut self.open_broadcasts[frame.from.index()];
        let slot = match *open {
            Some(slot) if self.forwarder.packet(slot).is_broadcast_of(frame, sent) => slot,
            _ => self.forwarder.add_packet(frame, sent),
        };
        *open = frame.is_broadcast.then_some(slot);
        self.forwarder.add_receiver(slot, frame, sent);
    }

    /// The next fate at or before `now`. No frame sent before `now` may be submitted afterwards.
    pub fn poll(&mut self, now: VirtualTime) -> Option<Fate> {
        self.poll_ahead(now, now).map(|(_, fate)| fate)
    }

    /// Lets [`Model::poll_ahead`] give fates that are less than `most` after the poll.
    pub fn work_ahead(&mut self, most: Span) {
        self.forwarder.work_ahead(most);
    }

    /// The latest time that a poll has reached. The network cannot change any sooner.
    pub fn decided(&self) -> VirtualTime {
        self.forwarder.decided
    }

    /// As [`Model::poll`], and also the later fates that no frame sent from `now` on could alter,
    /// as long as they are before `limit`. Each comes with its time. One interface's deliveries are in
    /// order. Until it has returned nothing, `now` may be lowered to the time of a delivery.
    pub fn poll_ahead(
        &mut self,
        now: VirtualTime,
        limit: VirtualTime,
    ) -> Option<(VirtualTime, Fate)> {
        loop {
            if let Some(fate) = self.forwarder.take_fate() {
                if let Fate::Deliver { frame, due, .. } = fate {
                    let (ends, polled) = ([frame.from, frame.to], self.forwarder.polled());
                    self.learning.hear(ends, frame.headers.source, due, polled);
                }
                return Some((self.forwarder.now(), fate));
            }
            match self.forwarder.advance(now, limit)? {
                Step::Send(slot) => self.send(slot),
                Step::Emit(flow, _) => self.emit(flow),
                Step::Arrive(slot) => self.forwarder.arrive(slot),
                Step::Dequeue(pipe) => self.forwarder.dequeue(pipe),
                Step::Sample => self.forwarder.begin_next_period(),
            }
        }
    }

    fn send(&mut self, slot: usize) {
        if let Some(frame) = self.forwarder.packet(slot).frames().next() {
            self.open_broadcasts[frame.from.index()].take_if(|open| *open == slot);
        }
        self.forwarder.forward(slot);
    }

    fn emit(&mut self, flow: usize) {
        let source = &mut self.sources[flow];
        if let Some(next) = source.advance() {
            self.forwarder.plan_emission(flow, source.flow.from, next);
        }
        let packet = Packet::of_flow(&source.flow, source.headers, self.forwarder.now());
        self.forwarder.forward_new(packet);
    }

    /// A time before which no frame now in the model reaches `to`. Poll at that time: either a
    /// frame arrives, or the answer moves on. Ask only once a poll has returned nothing.
    pub fn next_due(&mut self, to: InterfaceId) -> Option<VirtualTime> {
        self.forwarder.next_due(to)
    }

    /// No poll before this time does anything.
    pub fn quiet_until(&self) -> VirtualTime {
        self.forwarder.agenda.next_time()
    }

    /// Cuts, heals, retunes or partitions, at the time of the last poll. That poll must have
    /// returned nothing, and no later fate must have been given. Poll again afterwards, for the frames that the change drops.
    pub fn change(&mut self, action: &NetworkAction) {
        match action {
            NetworkAction::Partition(groups) => self.forwarder.partition.set(groups),
            NetworkAction::AddBarrier(barrier) => self.forwarder.partition.add(barrier),
            NetworkAction::RemoveBarrier(barrier) => self.forwarder.partition.remove(barrier),
            NetworkAction::Link(ends, changes) => self.forwarder.change_link(*ends, changes),
        }
    }

    /// From now on the links, radios and flows draw from this seed. Call it when [`Model::change`] may be.
    pub fn reseed(&mut self, seed: u64) {
        self.forwarder.reseed(seed);
        for source in &mut self.sources {
            source.reseed(seed);
        }
    }

    /// The use of each link in each period that has ended since the last call.
    pub fn take_samples(&mut self) -> Vec<LinkSample> {
        self.forwarder.take_samples()
    }

    /// Cuts the sampling period short at the time of the last poll.
    pub fn end_period(&mut self) {
        self.forwarder.end_period();
    }

    /// The packets that have left for other ranks since the last call, each with its rank.
    pub fn take_departures(&mut self) -> Vec<(Rank, Crossing)> {
        self.forwarder.departures.take()
    }

    /// Takes a packet from another rank. It must not arrive before the last poll, and the network
    /// must not have changed since it left.
    pub fn take_in(&mut self, crossing: &Crossing) {
        self.forwarder.take_in(crossing);
    }
}
