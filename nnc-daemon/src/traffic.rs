//! Frames between the nodes: takes each from the data path, and holds it until the network model
//! says what becomes of it.
//!
//! Xen always has a due time for each node, before which no frame can reach it. The node's clock
//! stops there, so it never passes a frame.
//!
//! If the data path works ahead, the model gives fates as soon as they are certain. One visit to
//! Dom0 then serves all the frames of up to [`MOST_LEAD`].

mod accounts;
mod due_times;
mod in_flight;
mod remote;

use anyhow::Result;
use nsx_abi::control::{MOST_LEAD, Op, Progress};
use nsx_abi::{Span, VirtualTime};
use vtsim_libxc::DomainId;
use vtsim_netmodel::{Fate, Headers, Model, Receivers};
use vtsim_plan::{
    Action, FrameCounts, FrameRecord, InterfaceId, LinkSettings, Network, NetworkAction,
    NodeAction, NodeId, Policy, TrafficReport,
};
use vtsim_protocol::daemon::Job;
use vtsim_protocol::window::{RemotePacket, SyncMode};

use crate::clocks::Clocks;
use crate::datapath::{DataPath, Destination, Sent};
use crate::frame_room::FrameRoom;
use accounts::{Accounts, Entry};
use due_times::DueTimes;
use in_flight::InFlight;

/// How many frames to take from the data path.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Batch {
    All,
    /// Saves the read that would find the data path empty.
    One,
}

#[derive(Clone, Copy, PartialEq)]
enum Intake {
    /// Frames sent from this time on are dropped uncounted.
    OpenUntil(VirtualTime),
    /// The run is over.
    Closed,
}

pub struct Traffic<'a, D: DataPath> {
    clocks: &'a dyn Clocks,
    model: Model,
    /// Without links: only the nodes and their interfaces.
    network: Network,
    /// For each node.
    interfaces: Vec<Vec<InterfaceId>>,
    in_flight: InFlight<D>,
    room: FrameRoom,
    due_times: DueTimes,
    intake: Intake,
    /// Then it gets every frame, and the model only delivers what it returns.
    has_simulator: bool,
    /// To leave the rig at the end of this window.
    outgoing: Vec<RemotePacket>,
    /// As last read. It stands while the daemon works.
    sys_lvt: VirtualTime,
    /// As Xen was last told. Telling it pulls the clocks up, so only a change is told.
    policy: Option<Policy>,
    /// Whether every node can run past the time at which a frame for it is sent.
    has_lookahead: bool,
    /// Empty between calls. It is kept for its memory.
    fates: Vec<(VirtualTime, Fate)>,
}

impl<'a, D: DataPath> Traffic<'a, D> {
    pub fn new(clocks: &'a dyn Clocks, mut path: D, network: &Network) -> Result<Self> {
        if network.settings().any(LinkSettings::needs_bytes) {
            path.keep_bytes()?;
        }
        Ok(Self {
            clocks,
            model: Model::new(network, 1),
            network: network.for_booting(),
            interfaces: (0..)
                .map(NodeId)
                .take(network.nodes)
                .map(|node| network.interfaces_of(node).collect())
                .collect(),
            in_flight: InFlight::new(path),
            room: FrameRoom::default(),
            due_times: DueTimes::default(),
            intake: Intake::OpenUntil(VirtualTime::NEVER),
            has_simulator: false,
            outgoing: Vec::new(),
            sys_lvt: VirtualTime::ZERO,
            policy: None,
            has_lookahead: false,
            fates: Vec::new(),
        })
    }

    /// Replaces the network with the job's, before any frame has entered it.
    pub fn load(&mut self, job: &Job) -> Result<()> {
        let network = &job.plan.network;
        self.model = match &job.sync_mode {
            Some(SyncMode::Rank { own, ranks }) => {
                Model::of_rank(network, job.plan.first_seed(), ranks.clone(), *own)
            }
            _ => Model::new(network, job.plan.first_seed()),
        };
        if D::WORKS_AHEAD {
            self.model.work_ahead(MOST_LEAD);
        }
        self.in_flight.accounts = Accounts::new(job.capture);
        self.has_simulator = job.sync_mode == Some(SyncMode::Simulator);
        let exports_frames = !matches!(job.sync_mode, None | Some(SyncMode::WallClock));
        let mut events = job.plan.events.iter();
        let needs_bytes = network.settings().any(LinkSettings::needs_bytes)
            || events.any(|event| match &event.action {
                Action::Network(action) => needs_bytes(action),
                Action::Node(_, action) => *action == NodeAction::Reboot,
            });
        if job.capture || exports_frames || needs_bytes {
            self.in_flight.path.keep_bytes()?;
        }
        for &interface in network.segments.iter().flatten() {
            self.in_flight.path.put_on_segment(interface)?;
        }
        Ok(())
    }

    pub fn path(&self) -> &D {
        &self.in_flight.path
    }

    pub fn connect(&mut self, id: NodeId, domain: DomainId) -> Result<()> {
        self.in_flight.path.connect(id, domain)?;
        self.due_times.add(id, domain);
        Ok(())
    }

    /// Call it before the node's interface goes: the kernel would drop its frames uncounted.
    pub fn disconnect(&mut self, id: NodeId) -> Result<()> {
        self.in_flight
            .release_frames_of(&self.interfaces[id.index()], self.sys_lvt)?;
        self.due_times.remove(id);
        self.in_flight.path.disconnect(id)
    }

    /// Frames that are sent from now on outlast a [`Traffic::disconnect`].
    pub fn keep_bytes(&mut self) -> Result<()> {
        self.in_flight.path.keep_bytes()
    }

    /// Drops every frame from the node or for it.
    pub fn drop_frames_of(&mut self, id: NodeId) -> Result<()> {
        self.in_flight
            .drop_frames_of(&self.interfaces[id.index()], self.sys_lvt)
    }

    /// As [`DataPath::start`].
    pub fn start(&mut self) -> Result<bool> {
        self.in_flight.path.start()
    }

    /// Gives Xen the policy and the tick, and every node's lookahead and due time afresh.
    pub fn configure_xen(&mut self, policy: Policy, tick: Option<Span>) -> Result<()> {
        let mut least_lookahead = Span::FOREVER;
        for (id, domain) in self.due_times.domains() {
            let interfaces = self.interfaces[id.index()].iter();
            let lookahead = interfaces
                .map(|&to| self.model.lookahead(to))
                .fold(Span::FOREVER, Ord::min);
            self.clocks
                .domain(Op::SetLookahead, domain, lookahead.as_nanos())?;
            self.due_times.mark_stale(id);
            least_lookahead = least_lookahead.min(lookahead);
        }
        if self.policy != Some(policy) {
            self.clocks.timeline(Op::SetPolicy, policy as u64)?;
            self.policy = Some(policy);
        }
        self.has_lookahead =
            least_lookahead > Span::ZERO && !matches!(policy, Policy::Sfs | Policy::Sts);
        let tick = tick.unwrap_or(default_tick(self.has_lookahead));
        let timeline = self.clocks.timeline(Op::SetTick, tick.as_nanos())?;
        self.advance(timeline.sys_lvt)
    }

    /// Every clock must stand at `now`. Call [`Traffic::configure_xen`] next.
    pub fn change(&mut self, action: &NetworkAction, now: VirtualTime) -> Result<()> {
        self.advance(now)?;
        self.model.change(action);
        if needs_bytes(action) {
            self.in_flight.path.keep_bytes()?;
        }
        Ok(())
    }

    /// Every clock must stand at `now`.
    pub fn reseed(&mut self, seed: u64, now: VirtualTime) -> Result<()> {
        self.advance(now)?;
        self.model.reseed(seed);
        Ok(())
    }

    /// The node's clock must also stop at `due`, for its disks. `now` is SYS-LVT.
    pub fn set_disk_due(&mut self, id: NodeId, due: VirtualTime, now: VirtualTime) -> Result<()> {
        let path = &mut self.in_flight.path;
        self.due_times.set_for_disks(path, id, due, now)?;
        path.flush()
    }

    /// Frames sent from this time on are dropped uncounted.
    fn end(&self) -> VirtualTime {
        match self.intake {
            Intake::OpenUntil(end) => end,
            Intake::Closed => VirtualTime::ZERO,
        }
    }

    /// Takes frames whose senders are held into the model. Returns whether there was one.
    pub fn admit(&mut self, mut batch: Batch) -> Result<bool> {
        let end = self.end();
        let mut was_any = false;
        while let Some(frame) = self.in_flight.path.receive(end)? {
            was_any = true;
            // The copies of a broadcast must go into the model together.
            if matches!(frame.to, Destination::Copy(_) | Destination::All) {
                batch = Batch::All;
            }
            self.submit(frame)?;
            if batch == Batch::One {
                break;
            }
        }
        if was_any {
            self.advance(self.sys_lvt)?;
        }
        Ok(was_any)
    }

    fn submit(&mut self, frame: Sent<D::Held>) -> Result<()> {
        self.sys_lvt = frame.sys_lvt;
        let (from, sent) = (frame.from, frame.at);
        let mut captured = frame.bytes.clone().filter(|_| frame.is_first_copy);
        let headers = match (&frame.bytes, &frame.to) {
            (Some(bytes), _) => Headers::read(bytes),
            (None, Destination::Segment(header)) => Headers::read(header),
            (None, _) => Headers::default(),
        };
        let (only, flooded) = match self.receivers(&frame) {
            Receivers::Nobody => (None, Vec::new()),
            Receivers::One(to) => (Some(to), Vec::new()),
            Receivers::Flood(all) => (None, all),
        };
        let mut held = frame.held;
        for to in flooded.into_iter().chain(only) {
            self.room.admit(self.in_flight.len(), sent)?;
            let record = FrameRecord {
                is_broadcast: only.is_none() || matches!(frame.to, Destination::Copy(_)),
                ..FrameRecord::on_its_way(from, to, frame.length, sent)
            };
            self.in_flight
                .accounts
                .add(sent, record, Entry::Sent(captured.take()));
            // What comes back from the simulator is made anew from its bytes.
            if !self.has_simulator {
                let own = match only {
                    Some(_) => held.take(),
                    None => held
                        .as_ref()
                        .and_then(|held| self.in_flight.path.share(held)),
                };
                let copy = self
                    .in_flight
                    .hold(record, own, frame.bytes.clone(), headers);
                self.due_times.mark_stale(self.network.interface(to).node);
                self.model.submit(copy, sent);
            }
        }
        if let Some(held) = held {
            self.in_flight.path.discard(held)?;
        }
        if self.has_simulator {
            self.outgoing
                .push(remote::for_simulator(from, sent, frame.bytes)?);
        }
        Ok(())
    }

    fn receivers(&mut self, frame: &Sent<D::Held>) -> Receivers {
        match frame.to {
            Destination::Node(node) | Destination::Copy(node) => Receivers::One(node.into()),
            Destination::All => {
                let all = self.network.interface_ids().take(self.network.nodes);
                Receivers::Flood(all.filter(|&to| to != frame.from).collect())
            }
            Destination::Segment(header) => self.model.receivers(frame.from, &header, frame.at),
        }
    }

    /// Does all that is due at `sys_lvt`, and nothing ahead of it.
    pub fn advance(&mut self, sys_lvt: VirtualTime) -> Result<()> {
        self.decide(&Progress {
            sys_lvt,
            limit: sys_lvt,
            sent_until: sys_lvt,
            changes: 0,
        })?;
        self.commit(false).map(drop)
    }

    /// Does what NSX's alert calls for. If the clocks then need nothing else of Dom0, as `is_routine`
    /// says, it may stay for the next alerts. Returns where they were at the last.
    pub fn on_alert(&mut self, is_routine: impl Fn(&Progress) -> bool) -> Result<Progress> {
        loop {
            let progress = self.in_flight.path.progress()?;
            self.decide(&progress)?;
            if !self.commit(is_routine(&progress))? {
                return Ok(progress);
            }
        }
    }

    fn commit(&mut self, may_wait: bool) -> Result<bool> {
        let has_alert = self.in_flight.path.commit(self.model.decided(), may_wait)?;
        self.in_flight.collect_outcomes()?;
        Ok(has_alert)
    }

    /// Runs the model as far as it can go, carries out its fates, and gives Xen the next due times.
    fn decide(&mut self, progress: &Progress) -> Result<()> {
        // What is left in the model must not hold up nodes that are winding down.
        if self.intake == Intake::Closed {
            return self.discard_log();
        }
        self.sys_lvt = progress.sys_lvt;
        let reached = self.run_model(progress)?;
        for (_, fate) in &self.fates {
            let node = self.network.interface(fate.frame().to).node;
            match fate {
                Fate::Deliver { .. } if D::WORKS_AHEAD => self.due_times.mark_stale(node),
                Fate::Deliver { .. } => self.due_times.mark_receiving(node),
                Fate::Drop { .. } | Fate::Duplicate { .. } => {}
            }
        }
        self.update_due_times(reached)?;
        for (time, fate) in self.fates.drain(..) {
            self.in_flight.carry_out(time, fate)?;
        }
        let mut has_own_due_times = false;
        for (id, _) in self.in_flight.path.own_due_times() {
            self.due_times.mark_stale(id);
            has_own_due_times = true;
        }
        if has_own_due_times {
            self.update_due_times(reached)?;
        }
        for (rank, crossing) in self.model.take_departures() {
            let packet = remote::export(&mut self.in_flight, rank, crossing, self.model.decided())?;
            self.outgoing.extend(packet);
        }
        // Short of the limit, a frame that is due at SYS-LVT may be yet to arrive.
        let is_all_done = !D::WORKS_AHEAD || progress.sys_lvt >= progress.limit;
        let known = progress.sys_lvt + Span::from_nanos(is_all_done.into());
        self.in_flight.accounts.know_until(known);
        Ok(())
    }

    /// Gives the model the logged frames, in the order of their times, and collects its fates.
    /// Returns the time before which no further frame can be sent.
    fn run_model(&mut self, progress: &Progress) -> Result<VirtualTime> {
        let Progress { sys_lvt, limit, .. } = *progress;
        let mut sent_until = progress.sent_until;
        // What happens at the limit must wait until every clock stands there.
        let last = VirtualTime::from_nanos(limit.as_nanos().saturating_sub(1)).max(sys_lvt);
        loop {
            let first_logged = self.in_flight.path.first_logged();
            while let Some((time, fate)) = self
                .model
                .poll_ahead(first_logged.min(sent_until).min(last), limit)
            {
                // The receiver may answer.
                if let Fate::Deliver { due, .. } = fate {
                    sent_until = sent_until.min(due).max(sys_lvt);
                }
                self.fates.push((time, fate));
            }
            // Another node may yet send at that very time, and would have to go first. But with no
            // lookahead, no clock can pass the frame until it is decided.
            if first_logged > sent_until || (first_logged == sent_until && self.has_lookahead) {
                return Ok(sent_until.min(last));
            }
            match self.in_flight.path.take_logged()? {
                Some(frame) if frame.at < self.end() => self.submit(frame)?,
                Some(Sent {
                    held: Some(held), ..
                }) => self.in_flight.path.discard(held)?,
                _ => {}
            }
        }
    }

    fn update_due_times(&mut self, now: VirtualTime) -> Result<()> {
        self.due_times.update(&mut self.in_flight.path, now, |id| {
            let interfaces = self.interfaces[id.index()].iter();
            interfaces
                .filter_map(|&to| self.model.next_due(to))
                .fold(VirtualTime::NEVER, Ord::min)
        })
    }

    fn discard_log(&mut self) -> Result<()> {
        let path = &mut self.in_flight.path;
        while path.first_logged() != VirtualTime::NEVER {
            if let Some(held) = path.take_logged()?.and_then(|frame| frame.held) {
                path.discard(held)?;
            }
        }
        Ok(())
    }

    /// The packets for other ranks or the simulator, since the last call.
    pub fn take_outgoing(&mut self) -> Vec<RemotePacket> {
        std::mem::take(&mut self.outgoing)
    }

    /// Takes packets from other ranks or the simulator. Every clock must stand at `now`.
    pub fn take_in(&mut self, packets: Vec<RemotePacket>, now: VirtualTime) -> Result<()> {
        let mut frames = 0;
        for packet in packets {
            self.room.admit(self.in_flight.len(), now)?;
            let crossing = remote::import(&mut self.in_flight, &self.network, packet, now)?;
            for frame in crossing.targets.iter().filter_map(|(_, frame)| *frame) {
                self.due_times
                    .mark_stale(self.network.interface(frame.to).node);
                frames += 1;
            }
            self.model.take_in(&crossing);
        }
        let held = self.in_flight.len() as u64;
        let has_ended = now >= self.end();
        let ledger = self.in_flight.accounts.ledger();
        if has_ended {
            // The accounts are closed.
        } else if self.has_simulator {
            // Frames count as in flight while the simulator has them. If it returns more than
            // it was given, it has duplicated some.
            for _ in ledger.counts.in_flight..held {
                ledger.duplicated();
            }
        } else {
            ledger.counts.in_flight += frames;
        }
        self.advance(now)
    }

    /// The model does nothing before this.
    pub fn quiet_until(&self) -> VirtualTime {
        self.model.quiet_until()
    }

    pub fn counts(&mut self) -> FrameCounts {
        self.in_flight.accounts.ledger().counts
    }

    /// All that has happened since the last call.
    pub fn take_report(&mut self) -> TrafficReport {
        self.in_flight
            .accounts
            .ledger()
            .take_report(self.model.take_samples())
    }

    /// Frames sent from `end` on are dropped uncounted, and later fates are not counted either.
    pub fn set_end(&mut self, end: VirtualTime) {
        self.in_flight.accounts.end = end;
        self.intake = Intake::OpenUntil(end);
    }

    /// Drops what is still in flight at `now`, so that the nodes can wind down.
    pub fn close(&mut self, now: VirtualTime) -> Result<TrafficReport> {
        self.advance(now)?;
        self.model.end_period();
        self.intake = Intake::Closed;
        self.in_flight.discard_all()?;
        self.discard_log()?;
        self.due_times.clear(&mut self.in_flight.path)?;
        self.commit(false)?;
        Ok(self.take_report())
    }

    /// Call it once, when the nodes have had time to take the last frames.
    pub fn final_counts(&mut self) -> Result<FrameCounts> {
        self.in_flight.path.progress()?;
        let untaken = self.in_flight.path.untaken();
        self.in_flight.accounts.ledger().overflowed(untaken);
        Ok(self.counts())
    }
}

/// Whether the data path must keep the frames' bytes after this change.
fn needs_bytes(action: &NetworkAction) -> bool {
    let NetworkAction::Link(_, changes) = action else {
        return false;
    };
    changes
        .iter()
        .any(|change| LinkSettings::default().with(change).needs_bytes())
}

/// Long turns are cheaper, so the tick is short only where it bounds the error.
fn default_tick(has_lookahead: bool) -> Span {
    match has_lookahead {
        true => Span::from_millis(1),
        false => Span::from_micros(100),
    }
}

#[cfg(test)]
mod tests;
