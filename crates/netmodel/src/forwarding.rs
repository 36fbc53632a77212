//! Moves packets: from place to pipe, through its queue, and over its wire to the next place.

use smallvec::{SmallVec, smallvec};
use vtsim_plan::{LinkUsage, VirtualTime};

use crate::agenda::Step;
use crate::packet::{Packet, Place, Target};
use crate::pipe::{PipeId, Role};
use crate::{DropReason, Fate, Model};

impl Model {
    pub(crate) fn take(&mut self, step: Step) {
        match step {
            Step::Send(slot) => {
                if let Some(frame) = self.packets[slot].frames().next() {
                    self.open_broadcasts[frame.from.index()].take_if(|open| *open == slot);
                }
                self.forward(slot);
            }
            Step::Arrive(slot) => match self.packets[slot].via {
                Some((pipe, cuts)) if self.fabric.pipes[pipe.0].cuts != cuts => {
                    self.discard(slot, pipe, DropReason::Down)
                }
                _ => self.forward(slot),
            },
            Step::Dequeue(pipe) => self.dequeue(pipe),
            Step::Emit(index) => {
                let source = &mut self.sources[index];
                let slot = self.packets.insert(Packet::of_flow(&source.flow, self.now));
                if let Some(next) = source.advance() {
                    self.agenda.push(next, step);
                }
                self.forward(slot);
            }
            Step::Sample => {
                for pipe in self.sampler.end_period(&mut self.fabric.pipes, self.now) {
                    self.count_queue(pipe);
                }
            }
        }
    }

    /// Delivers the packet if it has arrived, and otherwise sends it on, split by next pipe.
    fn forward(&mut self, slot: usize) {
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

    /// The next pipe towards `target`, or none if its fate is sealed here.
    fn steer(&mut self, slot: usize, target: Target) -> Option<PipeId> {
        let packet = &self.packets[slot];
        let has_arrived = packet.place == Place::At(target.to) && packet.has_set_out;
        let is_parted = target
            .frame
            .is_some_and(|frame| self.groups[frame.from.index()] != self.groups[frame.to.index()]);
        let dropped = match (is_parted, has_arrived) {
            (true, _) => Some(DropReason::Down),
            (false, true) => None,
            (false, false) => match self.fabric.next_pipe(packet, target.to, self.now) {
                Ok(pipe) => return Some(pipe),
                Err(reason) => Some(reason),
            },
        };
        let (frame, due) = (target.frame?, self.now);
        self.fates.push_back(
            dropped.map_or(Fate::Deliver { frame, due }, |reason| Fate::Drop {
                frame,
                reason,
            }),
        );
        None
    }

    fn enter(&mut self, slot: usize, id: PipeId) {
        let is_free = self.free_at(id) <= self.now;
        let (pipe, packet) = (&mut self.fabric.pipes[id.0], &mut self.packets[slot]);
        (packet.place, packet.has_set_out) = (pipe.head, true);
        packet.via = Some((id, pipe.cuts));
        if !pipe.settings.up {
            self.discard(slot, id, DropReason::Down);
        } else if is_free && pipe.queue.is_empty() {
            self.transmit(slot, id);
        } else if pipe.queue.has_room(pipe.settings.queue, packet.bytes) {
            pipe.queue.push(slot, packet.bytes, self.now);
            packet
                .frames()
                .for_each(|frame| self.horizon.enqueued(frame.to, id));
            self.count_queue(id);
            self.await_turn(id);
        } else {
            self.discard(slot, id, DropReason::Queue);
        }
    }

    fn free_at(&self, id: PipeId) -> VirtualTime {
        let pipe = &self.fabric.pipes[id.0];
        match pipe.role {
            Role::Radio(node) => self.fabric.channel_busy_until[node.index()],
            Role::Plain | Role::Inlet => pipe.transmitter.busy_until,
        }
    }

    fn await_turn(&mut self, id: PipeId) {
        let time = self.free_at(id).max(self.now);
        let pipe = &mut self.fabric.pipes[id.0];
        if pipe.queue.is_empty() || pipe.next_dequeue.is_some() {
            return;
        }
        pipe.next_dequeue = Some(time);
        match pipe.role {
            Role::Radio(_) => {
                let since = *pipe
                    .contending_since
                    .get_or_insert(pipe.transmitter.busy_until.max(self.now));
                self.agenda.push_radio(time, since, id);
            }
            Role::Plain | Role::Inlet => self.agenda.push(time, Step::Dequeue(id)),
        }
    }

    fn dequeue(&mut self, id: PipeId) {
        self.fabric.pipes[id.0].next_dequeue = None;
        if self.free_at(id) <= self.now {
            let (pipe, mut dropped) = (&mut self.fabric.pipes[id.0], Vec::new());
            let next = pipe.queue.pop(pipe.settings.aqm, self.now, &mut dropped);
            pipe.contending_since = None;
            self.discard_queued(dropped, id, DropReason::Queue);
            if let Some(slot) = next {
                self.packets[slot]
                    .frames()
                    .for_each(|frame| self.horizon.dequeued(frame.to, id));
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
            Role::Inlet => pipe
                .transmitter
                .receive(&pipe.settings.capacity, bytes, self.now),
            _ => pipe
                .transmitter
                .send(&pipe.settings.capacity, bytes, self.now),
        };
        if let (Role::Radio(sender), Some(air)) = (pipe.role, &self.fabric.network.wireless) {
            for &node in air
                .tracks
                .keys()
                .filter(|&&node| node == sender || air.reaches(sender, node, self.now))
            {
                let busy_until = &mut self.fabric.channel_busy_until[node.index()];
                *busy_until = sent.max(*busy_until);
            }
        }
        if pipe.wire.loses(pipe.settings.loss) {
            return self.discard(slot, id, DropReason::Loss);
        }
        let mut copies: SmallVec<[usize; 2]> = smallvec![slot];
        if pipe.wire.duplicates(&pipe.settings) {
            self.fates.extend(
                self.packets[slot]
                    .frames()
                    .map(|frame| Fate::Duplicate { frame }),
            );
            copies.push(self.packets.insert(self.packets[slot].clone()));
        }
        for slot in copies {
            let pipe = &mut self.fabric.pipes[id.0];
            let arrival = pipe.wire.arrival(&pipe.settings, sent);
            self.send_over(slot, id, arrival);
        }
    }

    /// Notes when the packet can reach its receivers, given that it is at its place at `time`.
    pub(crate) fn expect(&mut self, slot: usize, time: VirtualTime) {
        let packet = &self.packets[slot];
        for frame in packet.frames() {
            let way = self
                .fabric
                .least_delay(packet.place, frame.to.into(), packet.bytes);
            self.horizon.expect(frame.to, time + way, self.now);
        }
    }

    pub(crate) fn discard_queued(&mut self, slots: Vec<usize>, id: PipeId, reason: DropReason) {
        for slot in slots {
            self.packets[slot]
                .frames()
                .for_each(|frame| self.horizon.dequeued(frame.to, id));
            self.discard(slot, id, reason);
        }
    }

    fn discard(&mut self, slot: usize, id: PipeId, reason: DropReason) {
        let packet = self.packets.remove(slot);
        self.fates
            .extend(packet.frames().map(|frame| Fate::Drop { frame, reason }));
        self.count(id, |usage| match reason {
            DropReason::Loss => usage.lost += 1,
            DropReason::Queue => usage.queue_drops += 1,
            DropReason::Down | DropReason::NoPath => usage.down_drops += 1,
        });
    }

    fn count_queue(&mut self, id: PipeId) {
        let frames = self.fabric.pipes[id.0].queue.len() as u64;
        self.count(id, |usage| {
            usage.max_queue_frames = usage.max_queue_frames.max(frames)
        });
    }

    fn count(&mut self, id: PipeId, change: impl Fn(&mut LinkUsage)) {
        if let Some(end) =
            self.sampler
                .count(id, &mut self.fabric.pipes[id.0].account, self.now, change)
        {
            self.agenda.push(end, Step::Sample);
        }
    }
}
