//! Moves packets: from place to pipe, through its queue, and over its wire to the next place.

use std::collections::VecDeque;

use slab::Slab;
use vtsim_plan::{
    DropReason, InterfaceId, LinkChange, LinkSample, LinkUsage, Network, NodeId, Span, Vertex,
    VirtualTime,
};

use crate::agenda::{Agenda, Step};
use crate::channel::{Channel, Outgoing};
use crate::crossing::{Crossing, Departures};
use crate::fabric::{Fabric, sizes};
use crate::frame::{Fate, Frame};
use crate::horizon::{Awaited, Horizon};
use crate::leads::Leads;
use crate::packet::{Packet, Target};
use crate::partition::Partition;
use crate::pipe::{PipeId, Place, Role};
use crate::queue::Entry;
use crate::usage::Sampler;
use crate::wire;

/// Owns the packets, which go by their slots. Between steps, each is in one pipe's queue, held by a
/// radio, or named by one step of the agenda, and the horizon knows of every frame in it. To the
/// horizon, a packet that a radio holds is still in that radio's queue.
pub struct Forwarder {
    pub agenda: Agenda,
    pub departures: Departures,
    pub partition: Partition,
    /// The time of the step that is being taken, and between polls that of the last poll.
    now: VirtualTime,
    polled: VirtualTime,
    /// The latest time that `now` has had.
    pub decided: VirtualTime,
    max_lead: Span,
    leads: Leads,
    steps_awaited: u64,
    packets: Slab<Packet>,
    fabric: Fabric,
    channel: Option<Channel>,
    horizon: Horizon,
    sampler: Sampler,
    /// Those that the caller has yet to take.
    fates: VecDeque<Fate>,
}

impl Forwarder {
    pub fn new(network: &Network, seed: u64, departures: Departures) -> Self {
        Self {
            agenda: Agenda::new(network.sample_period),
            departures,
            partition: Partition::healed(network),
            now: VirtualTime::ZERO,
            polled: VirtualTime::ZERO,
            decided: VirtualTime::ZERO,
            max_lead: Span::ZERO,
            leads: Leads::default(),
            steps_awaited: 0,
            packets: Slab::new(),
            fabric: Fabric::new(network, seed),
            channel: Channel::of(network, seed),
            horizon: Horizon::new(network.interfaces.len()),
            sampler: Sampler::new(network.sample_period),
            fates: VecDeque::new(),
        }
    }

    pub fn now(&self) -> VirtualTime {
        self.now
    }

    /// Every frame that was sent before this has been submitted.
    pub fn polled(&self) -> VirtualTime {
        self.polled
    }

    pub fn packet(&self, slot: usize) -> &Packet {
        &self.packets[slot]
    }

    pub fn lookahead(&mut self, to: InterfaceId) -> Span {
        self.fabric.lookahead(to)
    }

    /// The earliest that a frame in a queue or on a wire can reach `to`.
    pub fn next_due(&mut self, to: InterfaceId) -> Option<VirtualTime> {
        while let Some((time, step)) = self.horizon.pop_noted() {
            if is_awaited(&self.packets)(step) {
                self.bound(step.0, time);
            }
        }
        let in_queues = self
            .horizon
            .queues_with(to)
            .map(|pipe| self.fabric.earliest_out_of(pipe, to));
        let in_queues = in_queues.min();
        let under_way = self.horizon.earliest(to, is_awaited(&self.packets));
        in_queues
            .into_iter()
            .chain(under_way)
            .min()
            .filter(|&time| time != VirtualTime::NEVER)
    }

    pub fn work_ahead(&mut self, most: Span) {
        self.max_lead = most;
        self.find_leads();
    }

    fn find_leads(&mut self) {
        if self.max_lead == Span::ZERO {
            return;
        }
        let (network, pipes) = (&self.fabric.network, &self.fabric.pipes);
        let air = network.wireless.iter().map(|air| &air.settings);
        let sizes = sizes(network);
        self.leads = Leads::new(pipes, network.mesh.iter().chain(air), sizes, self.max_lead);
        self.agenda.reorder(|step| match step {
            Step::Arrive(slot) => self.leads.arriving(self.packets[slot].place),
            Step::Dequeue(id) => self.leads.leaving(pipes[id.0].tail),
            Step::Emit(_, from) => self.leads.leaving(Place::At(from)),
            Step::Send(_) | Step::Sample => Span::ZERO,
        });
    }

    pub fn plan_emission(&mut self, flow: usize, from: Vertex, time: VirtualTime) {
        let lead = self.leads.leaving(Place::At(from));
        self.agenda.push(time, lead, Step::Emit(flow, from));
    }

    /// Moves the time to the next step that [`Agenda::pop`] gives, or to `until` if there is none.
    pub fn advance(&mut self, until: VirtualTime, limit: VirtualTime) -> Option<Step> {
        let next = self.agenda.pop(until, limit);
        self.now = match next {
            Some((time, _)) => time,
            None => {
                self.polled = self.polled.max(until);
                self.polled
            }
        };
        self.decided = self.decided.max(self.now);
        next.map(|(_, step)| step)
    }

    pub fn take_fate(&mut self) -> Option<Fate> {
        self.fates.pop_front()
    }

    /// Makes a packet, with no receiver yet, that leaves the frame's sender at `sent`.
    pub fn add_packet(&mut self, frame: Frame, sent: VirtualTime) -> usize {
        self.steps_awaited += 1;
        let slot = self.packets.insert(Packet {
            step: self.steps_awaited,
            ..Packet::sent_by(frame, sent)
        });
        self.agenda
            .push_from(sent, Span::ZERO, frame.from.into(), Step::Send(slot));
        slot
    }

    pub fn add_receiver(&mut self, slot: usize, frame: Frame, sent: VirtualTime) {
        self.packets[slot].add_target(frame);
        self.expect(slot, sent);
    }

    pub fn take_in(&mut self, crossing: &Crossing) {
        let (packet, from) = crossing.to_packet(&mut self.fabric);
        let slot = self.packets.insert(packet);
        self.plan_arrival(slot, from, crossing.arrives);
    }

    fn plan_arrival(&mut self, slot: usize, from: Vertex, time: VirtualTime) {
        self.steps_awaited += 1;
        let packet = &mut self.packets[slot];
        packet.step = self.steps_awaited;
        let lead = self.leads.arriving(packet.place);
        self.agenda.push_from(time, lead, from, Step::Arrive(slot));
        self.expect(slot, time);
    }

    pub fn reseed(&mut self, seed: u64) {
        self.fabric.reseed(seed);
        if let Some(channel) = &mut self.channel {
            channel.reseed(seed);
        }
    }

    /// `changes` are for the way from `a` to `b`, and for the way back.
    pub fn change_link(&mut self, [a, b]: [Vertex; 2], changes: &[LinkChange; 2]) {
        for ([from, to], change) in [[a, b], [b, a]].into_iter().zip(changes) {
            for pipe in self.fabric.pipes_between(from, to) {
                self.retune(pipe, change);
                self.fabric.note_change(pipe);
            }
        }
        self.find_leads();
        self.horizon.forget_bounds();
        for (time, slot) in self.agenda.packets().collect::<Vec<_>>() {
            self.expect(slot, time);
        }
    }

    fn retune(&mut self, id: PipeId, change: &LinkChange) {
        let pipe = &mut self.fabric.pipes[id.0];
        pipe.settings = pipe.settings.with(change);
        if change.capacity.is_some() {
            pipe.transmitter.forget_trace();
        }
        if !pipe.settings.up {
            pipe.cuts += 1;
            let waiting = pipe.queue.clear();
            self.discard_queued(waiting, id, DropReason::Down);
        }
    }

    /// The packet comes off its wire, unless the link was cut while it was there.
    pub fn arrive(&mut self, slot: usize) {
        match self.packets[slot].via {
            Some((pipe, cuts)) if self.fabric.pipes[pipe.0].cuts != cuts => {
                self.discard(slot, pipe, DropReason::Down)
            }
            _ => self.forward(slot),
        }
    }

    pub fn forward_new(&mut self, packet: Packet) {
        let slot = self.packets.insert(packet);
        self.forward(slot);
    }

    /// Delivers the packet if it has arrived, and otherwise sends it on, split by next pipe.
    pub fn forward(&mut self, slot: usize) {
        if let [target] = self.packets[slot].targets[..] {
            match self.steer(slot, target) {
                Some(pipe) => self.enter(slot, pipe),
                None => drop(self.packets.remove(slot)),
            }
            return;
        }
        let targets = std::mem::take(&mut self.packets[slot].targets);
        let steered = targets
            .into_iter()
            .filter_map(|target| Some((self.steer(slot, target)?, target)));
        let mut steered: Vec<(PipeId, Target)> = steered.collect();
        steered.sort_by_key(|(pipe, target)| (*pipe, target.to));
        let packet = self.packets.remove(slot);
        for branch in steered.chunk_by(|a, b| a.0 == b.0) {
            let targets = branch.iter().map(|(_, target)| *target).collect();
            let slot = self.packets.insert(Packet {
                targets,
                ..packet.clone()
            });
            self.enter(slot, branch[0].0);
        }
    }

    /// The next pipe towards `target`, or none if the packet is delivered or dropped here.
    fn steer(&mut self, slot: usize, target: Target) -> Option<PipeId> {
        let packet = &self.packets[slot];
        let has_arrived = packet.place == Place::At(target.to) && packet.has_set_out;
        let is_parted = target
            .frame
            .is_some_and(|frame| self.partition.separates(frame.from, frame.to));
        let dropped = match (is_parted, has_arrived) {
            (true, _) => Some(DropReason::Down),
            (false, true) => None,
            (false, false) => match self.fabric.next_pipe(packet, target.to) {
                Ok(pipe) => return Some(pipe),
                Err(reason) => Some(reason),
            },
        };
        // A flow's packet has no frame, and so no fate.
        let frame = target.frame?;
        self.fates.push_back(match dropped {
            Some(reason) => Fate::Drop { frame, reason },
            None => Fate::Deliver {
                frame,
                due: self.now,
                alterations: self.packets[slot].alterations,
            },
        });
        None
    }

    /// The pipe sends the packet at once, queues it or drops it.
    fn enter(&mut self, slot: usize, id: PipeId) {
        let is_free = self.is_free(id);
        let pipe = &mut self.fabric.pipes[id.0];
        let packet = &mut self.packets[slot];
        packet.place = pipe.head;
        packet.has_set_out = true;
        packet.step = 0;
        packet.via = Some((id, pipe.cuts));
        if !pipe.settings.up {
            return self.discard(slot, id, DropReason::Down);
        } else if wire::is_too_long(&pipe.settings, packet.bytes) {
            return self.discard(slot, id, DropReason::Loss);
        }
        let entry = Entry {
            packet: slot,
            bytes: packet.bytes,
            headers: packet.headers,
            since: self.now,
        };
        let goes_at_once = is_free && pipe.queue.is_empty();
        let idle = pipe.transmitter.busy_until.until(self.now);
        let is_signalled =
            pipe.queue
                .signals_on_arrival(&pipe.settings, idle, &mut pipe.wire.random);
        let is_refused = is_signalled && !entry.takes_mark(&pipe.settings);
        if is_refused || !(goes_at_once || self.enqueue(entry, id)) {
            return self.discard(slot, id, DropReason::Queue);
        }
        if is_signalled {
            self.mark(slot, id);
        }
        if goes_at_once {
            self.transmit(slot, id);
        }
    }

    /// Returns whether there was room.
    fn enqueue(&mut self, entry: Entry, id: PipeId) -> bool {
        let (pipe, mut dropped) = (&mut self.fabric.pipes[id.0], Vec::new());
        let had_room = pipe.queue.push(entry, &pipe.settings, &mut dropped);
        self.discard_queued(dropped, id, DropReason::Queue);
        if had_room {
            for frame in self.packets[entry.packet].frames() {
                self.horizon.enqueued(frame.to, id);
            }
            self.count_queue(id);
            self.await_turn(id);
        }
        had_room
    }

    fn mark(&mut self, slot: usize, id: PipeId) {
        self.packets[slot].alterations.is_marked = true;
        self.count(id, |usage| usage.marked += 1);
    }

    fn is_free(&self, id: PipeId) -> bool {
        let pipe = &self.fabric.pipes[id.0];
        match (pipe.role, &self.channel) {
            (Role::Radio(node), Some(channel)) => channel.is_free(node, self.now),
            _ => pipe.transmitter.busy_until <= self.now,
        }
    }

    /// Makes sure that a pipe with a queue has a `Dequeue` step for when it is next free, and a radio
    /// for whatever it does next.
    fn await_turn(&mut self, id: PipeId) {
        let pipe = &mut self.fabric.pipes[id.0];
        if pipe.next_dequeue.is_some() {
            return;
        }
        if let (Role::Radio(node), Some(channel)) = (pipe.role, &mut self.channel) {
            if let Some(next) = channel.plan(node, !pipe.queue.is_empty()) {
                pipe.next_dequeue = Some(next.time);
                // RED measures a link's idle time from this.
                pipe.transmitter.busy_until = next.time;
                self.agenda.push_radio(next, id);
            }
        } else if !pipe.queue.is_empty() {
            let time = pipe.transmitter.busy_until.max(self.now);
            pipe.next_dequeue = Some(time);
            self.agenda
                .push(time, self.leads.leaving(pipe.tail), Step::Dequeue(id));
        }
    }

    /// Sends the first packet in the pipe's queue, if the pipe is free by now.
    pub fn dequeue(&mut self, id: PipeId) {
        self.fabric.pipes[id.0].next_dequeue = None;
        if let Role::Radio(node) = self.fabric.pipes[id.0].role {
            self.advance_radio(node, id);
        }
        if self.is_free(id) {
            let pipe = &mut self.fabric.pipes[id.0];
            let mut dropped = Vec::new();
            let next = pipe.queue.pop(&pipe.settings, self.now, &mut dropped);
            self.discard_queued(dropped, id, DropReason::Queue);
            if let Some((Entry { packet: slot, .. }, is_marked)) = next {
                if is_marked {
                    self.mark(slot, id);
                }
                for frame in self.packets[slot].frames() {
                    self.horizon.dequeued(frame.to, id);
                }
                self.transmit(slot, id);
            }
        }
        self.await_turn(id);
    }

    fn transmit(&mut self, slot: usize, id: PipeId) {
        let bytes = self.packets[slot].bytes;
        self.count(id, |usage| {
            usage.frames += 1;
            usage.bytes += u64::from(bytes);
        });
        let pipe = &mut self.fabric.pipes[id.0];
        let sent = match pipe.role {
            Role::Radio(node) => return self.hand_to_radio(slot, node, id),
            Role::Inlet => pipe
                .transmitter
                .receive(&pipe.settings.capacity, bytes, self.now),
            Role::Plain => pipe
                .transmitter
                .send(&pipe.settings.capacity, bytes, self.now),
        };
        if pipe.wire.loses(pipe.settings.loss) {
            return self.discard(slot, id, DropReason::Loss);
        }
        let corruption = pipe.wire.corruption(&pipe.settings);
        let is_duplicated = pipe.wire.duplicates(&pipe.settings);
        if let Some(random) = corruption {
            self.count(id, |usage| usage.corrupted += 1);
            let packet = &mut self.packets[slot];
            // Only the frame check sequence guards any other frame, and a card would drop it.
            if !packet.headers.is_ip {
                return self.discard(slot, id, DropReason::Loss);
            }
            packet.alterations.corruption.get_or_insert(random);
        }
        let copy = is_duplicated.then(|| {
            self.fates.extend(
                self.packets[slot]
                    .frames()
                    .map(|frame| Fate::Duplicate { frame }),
            );
            self.packets.insert(self.packets[slot].clone())
        });
        for slot in std::iter::once(slot).chain(copy) {
            let pipe = &mut self.fabric.pipes[id.0];
            let arrival = pipe.wire.arrival(&pipe.settings, sent);
            self.put_on_wire(slot, id, arrival);
        }
    }

    fn hand_to_radio(&mut self, slot: usize, node: NodeId, id: PipeId) {
        let packet = &self.packets[slot];
        for frame in packet.frames() {
            self.horizon.enqueued(frame.to, id);
        }
        let frame = Outgoing {
            packet: slot,
            bytes: packet.bytes,
            receiver: packet
                .unicast_target()
                .and_then(|to| self.fabric.network.node_at(to)),
        };
        if let Some(channel) = &mut self.channel {
            channel.send(node, frame, self.now);
        }
        self.await_turn(id);
    }

    /// Takes a radio's step. If a packet leaves it, that goes on to the receivers that got it.
    fn advance_radio(&mut self, node: NodeId, id: PipeId) {
        let Some(channel) = &mut self.channel else {
            return;
        };
        let progress = channel.advance(node, self.now);
        let mut lost = 0;
        if let Some(slot) = progress.packet {
            self.packets[slot].targets.retain(|target| {
                let receiver = self.fabric.network.node_at(target.to);
                let missed = receiver.and_then(|to| channel.missed_by(node, to));
                lost += u64::from(missed == Some(DropReason::Collision));
                if let Some(frame) = target.frame {
                    self.horizon.dequeued(frame.to, id);
                    self.fates
                        .extend(missed.map(|reason| Fate::Drop { frame, reason }));
                }
                missed.is_none()
            });
            self.forward(slot);
        }
        if progress.has_retried || progress.has_collided {
            self.count(id, |usage| {
                usage.retries += u64::from(progress.has_retried);
                usage.collisions += u64::from(progress.has_collided);
                usage.lost += lost;
            });
        }
    }

    /// If the wire leads to another rank, the packet leaves this model now.
    fn put_on_wire(&mut self, slot: usize, id: PipeId, arrives: VirtualTime) {
        let pipe = &self.fabric.pipes[id.0];
        let from = pipe.tail.vertex();
        if let Some(rank) = self.departures.other_rank(pipe.head.vertex()) {
            debug_assert!(self.departures.other_rank(from).is_none());
            let packet = self.packets.remove(slot);
            self.departures
                .push(rank, Crossing::of(&packet, id, arrives, &self.fabric));
        } else if pipe.role == Role::Inlet && arrives == self.now {
            // Nothing can come between a node's port and the node, so this needs no step.
            self.forward(slot);
        } else {
            self.plan_arrival(slot, from, arrives);
        }
    }

    /// The packet will be at its place at `time`.
    fn expect(&mut self, slot: usize, time: VirtualTime) {
        let step = (slot, self.packets[slot].step);
        self.horizon.note(time, step, is_awaited(&self.packets));
    }

    /// Works out when the packet can reach its receivers, given that it is at its place at `time`.
    fn bound(&mut self, slot: usize, time: VirtualTime) {
        let packet = &self.packets[slot];
        for frame in packet.frames() {
            let delay = self
                .fabric
                .least_delay(packet.place, frame.to.into(), packet.bytes);
            let step = (slot, packet.step);
            self.horizon
                .expect(frame.to, time + delay, step, is_awaited(&self.packets));
        }
    }

    fn discard_queued(&mut self, entries: Vec<Entry>, id: PipeId, reason: DropReason) {
        for Entry { packet: slot, .. } in entries {
            for frame in self.packets[slot].frames() {
                self.horizon.dequeued(frame.to, id);
            }
            self.discard(slot, id, reason);
        }
    }

    fn discard(&mut self, slot: usize, id: PipeId, reason: DropReason) {
        let packet = self.packets.remove(slot);
        self.fates
            .extend(packet.frames().map(|frame| Fate::Drop { frame, reason }));
        self.count(id, |usage| match reason {
            DropReason::Loss | DropReason::Collision => usage.lost += 1,
            DropReason::Queue => usage.queue_drops += 1,
            DropReason::Down | DropReason::NoPath => usage.down_drops += 1,
        });
    }

    pub fn take_samples(&mut self) -> Vec<LinkSample> {
        std::mem::take(&mut self.sampler.samples)
    }

    pub fn end_period(&mut self) {
        self.sampler.end_period(&mut self.fabric.pipes, self.now);
    }

    /// Ends a sampling period. A pipe that still has a queue is in use in the next one too.
    pub fn begin_next_period(&mut self) {
        for pipe in self.sampler.end_period(&mut self.fabric.pipes, self.now) {
            self.count_queue(pipe);
        }
        let in_use = self.packets.iter().filter_map(|(_, it)| Some(it.via?.0));
        self.fabric.take_back_idle_pairs(in_use, self.now);
    }

    fn count_queue(&mut self, id: PipeId) {
        let frames = self.fabric.pipes[id.0].queue.len() as u64;
        self.count(id, |usage| {
            usage.max_queue_frames = usage.max_queue_frames.max(frames)
        });
    }

    fn count(&mut self, id: PipeId, change: impl Fn(&mut LinkUsage)) {
        if let Some(end) = self
            .sampler
            .count(id, &mut self.fabric.pipes[id.0], self.now, change)
        {
            self.agenda.push(end, Span::ZERO, Step::Sample);
        }
    }
}

fn is_awaited(packets: &Slab<Packet>) -> impl Fn(Awaited) -> bool {
    |(slot, step)| packets.get(slot).is_some_and(|packet| packet.step == step)
}
