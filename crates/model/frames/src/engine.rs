//! The way in: takes frames through the model, and hands out deliveries and due times.

use vtsim_netmodel::{Fate, Headers, Model, Receivers};
use vtsim_plan::{
    Capturing, DropReason, FrameCounts, FrameRecord, InterfaceId, InterfaceTable, Network,
    NetworkAction, NodeId, RemotePacket, Span, SyncMode, TrafficReport, VirtualTime,
};

use crate::accounts::{Accounts, End, Start};
use crate::due_times::DueTimes;
use crate::frame::{Delivery, Destination, FrameError, Held, Outcome, Sent, Ticket};
use crate::in_flight::{InFlight, Kept};
use crate::remote;

pub struct Settings<'a> {
    pub seed: u64,
    pub sync_mode: Option<&'a SyncMode>,
    pub capturing: Capturing,
    /// A frame that reaches its receiver further than this from its due time is late.
    pub tolerance: Span,
    /// While the frames in the model have more bytes than this, new ones are dropped.
    pub max_bytes: u64,
}

/// `H` is the caller's handle on a frame.
pub struct Engine<H> {
    model: Model,
    interfaces: InterfaceTable,
    in_flight: InFlight<H>,
    pub due_times: DueTimes,
    max_bytes: u64,
    is_closed: bool,
    /// A simulator gets every frame, and the model only delivers what it returns.
    has_simulator: bool,
    /// The packets for other ranks or the simulator.
    outgoing: Vec<RemotePacket>,
    /// Whether every node can run past the time at which a frame for it is sent.
    pub has_lookahead: bool,
}

/// What goes in.
impl<H: Held> Engine<H> {
    pub fn new(network: &Network, settings: Settings) -> Self {
        Self {
            model: match settings.sync_mode {
                Some(SyncMode::Rank { own, ranks }) => {
                    Model::of_rank(network, settings.seed, ranks.clone(), *own)
                }
                _ => Model::new(network, settings.seed),
            },
            interfaces: network.interface_table(),
            in_flight: InFlight::new(Accounts::new(settings.tolerance, settings.capturing)),
            due_times: DueTimes::default(),
            max_bytes: settings.max_bytes,
            is_closed: false,
            has_simulator: settings.sync_mode == Some(&SyncMode::Simulator),
            outgoing: Vec::new(),
            has_lookahead: false,
        }
    }

    /// As [`Model::work_ahead`].
    pub fn work_ahead(&mut self, max_lead: Span) {
        self.model.work_ahead(max_lead);
    }

    /// Takes a frame, in the order that [`Model::submit`] needs.
    pub fn submit(&mut self, mut frame: Sent<H>) -> Result<(), FrameError> {
        if frame.at >= self.end() {
            self.in_flight.released.extend(frame.held);
            return Ok(());
        }
        let mut captured = frame.bytes.clone().filter(|_| frame.is_first_copy);
        let mut headers = match (&frame.bytes, &frame.to) {
            (Some(bytes), _) => Headers::read(bytes),
            (None, Destination::Segment(header)) => Headers::read(header),
            (None, _) => Headers::default(),
        };
        // Such a frame's checksums are made after it has left, and would cover a flipped bit.
        headers.is_ip &= !frame.offload.is_unsegmented();
        let (only, flooded) = match self.receivers(&frame) {
            Receivers::Nobody => (None, Vec::new()),
            Receivers::One(to) => (Some(to), Vec::new()),
            Receivers::Flood(all) => (None, all),
        };
        for to in flooded.into_iter().chain(only) {
            let record = FrameRecord {
                is_broadcast: only.is_none() || matches!(frame.to, Destination::Copy(_)),
                ..FrameRecord::on_its_way(frame.from, to, frame.length, frame.at)
            };
            let accounts = &mut self.in_flight.accounts;
            accounts.add_start(frame.at, frame.from, Start::Sent(captured.take()));
            if self.in_flight.bytes > self.max_bytes {
                accounts.add_end(frame.at, record, End::Dropped(DropReason::Queue));
            } else if !self.has_simulator {
                let held = match only {
                    Some(_) => frame.held.take(),
                    None => frame.held.as_mut().and_then(H::share),
                };
                let kept = Kept {
                    record,
                    held,
                    bytes: frame.bytes.clone(),
                    offload: frame.offload,
                };
                self.due_times.mark_stale(self.interfaces.node(to));
                self.model
                    .submit(self.in_flight.hold(kept, headers), frame.at);
            }
        }
        if self.has_simulator {
            self.outgoing.push(remote::for_simulator(&frame)?);
        }
        self.in_flight.released.extend(frame.held);
        Ok(())
    }

    fn receivers(&mut self, frame: &Sent<H>) -> Receivers {
        match frame.to {
            Destination::Node(node) | Destination::Copy(node) => Receivers::One(node.into()),
            Destination::All => {
                let all = self.interfaces.nodes().map(InterfaceId::from);
                Receivers::Flood(all.filter(|&to| to != frame.from).collect())
            }
            Destination::Segment(header) => self.model.receivers(frame.from, &header, frame.at),
        }
    }

    /// Captures a frame that is for nobody.
    pub fn capture(&mut self, from: InterfaceId, at: VirtualTime, bytes: &[u8]) {
        self.in_flight
            .accounts
            .ledger()
            .capture(from, at, Some(bytes));
    }

    /// Takes packets from other ranks or the simulator. Every clock must stand at `now`.
    pub fn take_in(
        &mut self,
        packets: Vec<RemotePacket>,
        now: VirtualTime,
    ) -> Result<(), FrameError> {
        let before = self.in_flight.len();
        for packet in packets {
            if packet.arrives < now {
                return Err(FrameError::Overdue {
                    now,
                    due: packet.arrives,
                });
            }
            let crossing = remote::import(&mut self.in_flight, &self.interfaces, packet)?;
            for frame in crossing.targets.iter().filter_map(|(_, frame)| *frame) {
                self.due_times.mark_stale(self.interfaces.node(frame.to));
            }
            self.model.take_in(&crossing);
        }
        let (held, is_counted) = (self.in_flight.len(), now < self.end());
        let ledger = self.in_flight.accounts.ledger();
        if is_counted && self.has_simulator {
            // Frames count as in flight while the simulator has them. If it returns more than
            // it was given, it has duplicated some.
            ledger.count_duplicates(held.saturating_sub(ledger.counts.in_flight));
        } else if is_counted {
            ledger.counts.in_flight += held - before;
        }
        Ok(())
    }

    /// As [`Model::change`].
    pub fn change(&mut self, action: &NetworkAction) {
        self.model.change(action);
    }

    /// Its node has set the interface up or down. While it is down its driver discards what is
    /// delivered, so that counts as dropped.
    pub fn set_open(&mut self, id: InterfaceId, is_open: bool, now: VirtualTime) {
        self.in_flight.accounts.add_port_change(now, id, is_open);
    }

    pub fn reseed(&mut self, seed: u64) {
        self.model.reseed(seed);
    }

    /// Drops every frame from the node or for it.
    pub fn drop_frames_of(&mut self, node: NodeId, now: VirtualTime) {
        let own = self.interfaces.of(node);
        self.in_flight.drop_frames(now, |kept| kept.involves(own));
    }

    /// Releases the handles of the frames from the node or for it, whose interfaces are about to
    /// go. Each frame goes on as its bytes, or is dropped if it came without them.
    pub fn disconnect(&mut self, node: NodeId, now: VirtualTime) {
        let own = self.interfaces.of(node);
        self.in_flight
            .drop_frames(now, |kept| kept.involves(own) && kept.bytes.is_none());
        self.in_flight.release_handles(own);
        self.due_times.remove(node);
    }

    /// Frames sent from `end` on are released uncounted, and later fates are not counted either.
    pub fn set_end(&mut self, end: VirtualTime) {
        self.in_flight.accounts.end = end;
    }

    pub fn end(&self) -> VirtualTime {
        match self.is_closed {
            true => VirtualTime::ZERO,
            false => self.in_flight.accounts.end,
        }
    }

    /// Ends the links' last sample period, and releases every frame, now and from now on.
    pub fn close(&mut self) {
        self.model.end_period();
        self.is_closed = true;
        self.in_flight.release_all();
    }

    /// The model of a closed engine must not be run: what is left in it would hold up the nodes.
    pub fn is_closed(&self) -> bool {
        self.is_closed
    }
}

/// What comes out.
impl<H: Held> Engine<H> {
    /// Carries out the fates up to `now`, and none ahead of it.
    pub fn advance(&mut self, now: VirtualTime) -> Result<(), FrameError> {
        while self.next_fate(now, now).is_some() {}
        self.end_round(now + Span::from_nanos(1))
    }

    /// Carries out the fate that [`Model::poll_ahead`] gives.
    pub fn next_fate(&mut self, now: VirtualTime, limit: VirtualTime) -> Option<Fate> {
        let (time, fate) = self.model.poll_ahead(now, limit)?;
        if let Fate::Deliver { frame, .. } = fate {
            self.due_times.mark_stale(self.interfaces.node(frame.to));
        }
        self.in_flight.carry_out(time, fate);
        Some(fate)
    }

    /// Follows the last [`Engine::next_fate`]. Before the accounts are next read, all that happened
    /// before `known_until` will have been submitted or confirmed.
    pub fn end_round(&mut self, known_until: VirtualTime) -> Result<(), FrameError> {
        for (rank, crossing) in self.model.take_departures() {
            let packet = remote::export(&mut self.in_flight, rank, crossing, self.model.decided())?;
            self.outgoing.extend(packet);
        }
        self.in_flight.accounts.know_until(known_until);
        Ok(())
    }

    /// The earliest that a frame now in the model can reach the node.
    pub fn next_arrival(&mut self, node: NodeId) -> VirtualTime {
        let times = self
            .interfaces
            .of(node)
            .iter()
            .filter_map(|&to| self.model.next_due(to));
        times.fold(VirtualTime::NEVER, Ord::min)
    }

    /// Makes the due time of each node that awaits a delivery come out, even if it has not changed.
    pub fn renew_receivers(&mut self) {
        for delivery in &self.in_flight.deliveries {
            self.due_times.forget(self.interfaces.node(delivery.to));
        }
    }

    /// Each must be confirmed, at once or later.
    pub fn next_delivery(&mut self) -> Option<Delivery<H>> {
        self.in_flight.deliveries.pop_front()
    }

    pub fn confirm(&mut self, ticket: Ticket, outcome: Outcome) -> Result<(), FrameError> {
        self.in_flight.confirm(ticket, outcome)
    }

    /// Counts frames that were confirmed, and then found no room in their receivers, as dropped.
    pub fn count_overflow(&mut self, frames: u64) {
        let counts = &mut self.in_flight.accounts.ledger().counts;
        let frames = frames.min(counts.delivered);
        counts.delivered -= frames;
        counts.dropped.queue += frames;
    }

    /// A handle whose frame is not to be delivered.
    pub fn next_released(&mut self) -> Option<H> {
        self.in_flight.released.pop_front()
    }

    pub fn take_outgoing(&mut self) -> Vec<RemotePacket> {
        std::mem::take(&mut self.outgoing)
    }

    /// As [`Model::lookahead`], over all the node's interfaces.
    pub fn lookahead(&mut self, node: NodeId) -> Span {
        let spans = self
            .interfaces
            .of(node)
            .iter()
            .map(|&to| self.model.lookahead(to));
        spans.fold(Span::FOREVER, Ord::min)
    }

    /// These two are as the model's.
    pub fn decided(&self) -> VirtualTime {
        self.model.decided()
    }

    pub fn quiet_until(&self) -> VirtualTime {
        self.model.quiet_until()
    }

    /// How many frames it has now, and how many it has had in all.
    pub fn load(&self) -> (u64, u64) {
        (self.in_flight.len(), self.in_flight.ever_held)
    }

    pub fn counts(&mut self) -> FrameCounts {
        self.in_flight.accounts.ledger().counts
    }

    /// All that has happened since the last call.
    pub fn take_report(&mut self) -> TrafficReport {
        TrafficReport {
            samples: self.model.take_samples(),
            ..std::mem::take(&mut self.in_flight.accounts.ledger().report)
        }
    }
}
