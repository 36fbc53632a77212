//! Frames between the nodes: takes each from the data path, and holds it until the network model
//! says what becomes of it.
//!
//! Xen always has a due time for each node, before which no frame can reach it. The node's clock
//! stops there, so it never passes a frame.

mod due_times;
mod in_flight;
mod remote;

use anyhow::{Result, ensure};
use nsx_abi::control::{DomainState, Op};
use nsx_abi::{Span, VirtualTime};
use vtsim_libxc::DomainId;
use vtsim_netmodel::{Fate, Model};
use vtsim_plan::{FrameCounts, FrameRecord, Network, NetworkAction, NodeId, Policy, TrafficReport};
use vtsim_protocol::daemon::Job;
use vtsim_protocol::window::{RemotePacket, SyncMode};

use crate::clocks::Clocks;
use crate::datapath::{DataPath, Sent};
use due_times::DueTimes;
use in_flight::InFlight;

/// A held frame takes up to 13 kB, and these fit in what Dom0 has in QEMU.
const MOST_HELD: usize = 30_000;
const MOST_HELD_PER_NODE: usize = 150;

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
    nodes: usize,
    in_flight: InFlight<D>,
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
}

impl<'a, D: DataPath> Traffic<'a, D> {
    pub fn new(clocks: &'a dyn Clocks, mut path: D, network: &Network) -> Result<Self> {
        if duplicates(network) {
            path.keep_bytes()?;
        }
        Ok(Self {
            clocks,
            model: Model::new(network, 1),
            nodes: network.nodes,
            in_flight: InFlight::new(path),
            due_times: DueTimes::default(),
            intake: Intake::OpenUntil(VirtualTime::NEVER),
            has_simulator: false,
            outgoing: Vec::new(),
            sys_lvt: VirtualTime::ZERO,
            policy: None,
        })
    }

    /// Replaces the network with the job's, before any frame has entered it.
    pub fn load(&mut self, job: &Job) -> Result<()> {
        let network = &job.plan.network;
        self.model = match &job.sync_mode {
            Some(SyncMode::Rank { own, ranks }) => {
                Model::of_rank(network, job.plan.seed, ranks.clone(), *own)
            }
            _ => Model::new(network, job.plan.seed),
        };
        self.in_flight.ledger.is_capturing = job.capture;
        self.has_simulator = job.sync_mode == Some(SyncMode::Simulator);
        let exports_frames = !matches!(job.sync_mode, None | Some(SyncMode::WallClock));
        if job.capture || exports_frames || duplicates(network) {
            self.in_flight.path.keep_bytes()?;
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
        self.drop_frames_of(id)?;
        self.due_times.remove(id);
        let untaken = self.in_flight.path.disconnect(id)?;
        self.in_flight.ledger.overflowed(untaken);
        Ok(())
    }

    /// Drops every frame from the node or for it.
    pub fn drop_frames_of(&mut self, id: NodeId) -> Result<()> {
        self.in_flight.drop_frames_of(id)
    }

    /// As [`DataPath::start`].
    pub fn start(&mut self) -> Result<bool> {
        self.in_flight.path.start()
    }

    /// Gives Xen the policy and the tick, and every node's lookahead and due time afresh.
    pub fn configure_xen(&mut self, policy: Policy, tick: Option<Span>) -> Result<()> {
        let mut least_lookahead = Span::FOREVER;
        for (id, domain) in self.due_times.domains() {
            let lookahead = self.model.lookahead(id);
            self.clocks
                .domain(Op::SetLookahead, domain, lookahead.as_nanos())?;
            self.due_times.mark_stale(id);
            least_lookahead = least_lookahead.min(lookahead);
        }
        if self.policy != Some(policy) {
            self.clocks.timeline(Op::SetPolicy, policy as u64)?;
            self.policy = Some(policy);
        }
        let tick = tick.unwrap_or(default_tick(policy, least_lookahead));
        let timeline = self.clocks.timeline(Op::SetTick, tick.as_nanos())?;
        self.advance(timeline.sys_lvt)
    }

    /// Every clock must stand at `now`. Call [`Traffic::configure_xen`] next.
    pub fn change(&mut self, action: &NetworkAction, now: VirtualTime) -> Result<()> {
        self.advance(now)?;
        self.model.change(action);
        if let NetworkAction::Link(_, changes) = action
            && changes.iter().any(|change| change.duplicate > Some(0.0))
        {
            self.in_flight.path.keep_bytes()?;
        }
        Ok(())
    }

    /// Takes frames from the data path into the model. Returns whether there was one.
    pub fn admit(&mut self, mut batch: Batch) -> Result<bool> {
        let end = match self.intake {
            Intake::OpenUntil(end) => end,
            Intake::Closed => VirtualTime::ZERO,
        };
        let mut was_any = false;
        while let Some(frame) = self.in_flight.path.receive(end)? {
            was_any = true;
            // The copies of a broadcast must go into the model together.
            if frame.is_broadcast {
                batch = Batch::All;
            }
            self.submit(frame)?;
            if batch == Batch::One {
                break;
            }
        }
        self.advance(self.sys_lvt)?;
        Ok(was_any)
    }

    fn submit(&mut self, frame: Sent<D::Held>) -> Result<()> {
        self.sys_lvt = frame.sys_lvt;
        let (from, sent) = (frame.from, frame.at);
        if let Some(bytes) = &frame.bytes
            && frame.is_first_copy
        {
            self.in_flight.ledger.capture(from, sent, bytes);
        }
        let most = MOST_HELD + MOST_HELD_PER_NODE * self.nodes;
        ensure!(
            self.in_flight.len() < most,
            "at {sent}, {most} frames were in flight, which is the limit; lower a rate, a latency or a queue"
        );
        // A frame for all, or one that comes back from the simulator, is made anew from its bytes.
        let mut held = if frame.to.is_none() || self.has_simulator {
            self.in_flight.path.discard(frame.held)?;
            None
        } else {
            Some(frame.held)
        };
        for to in receivers(from, frame.to, self.nodes) {
            self.in_flight.ledger.sent();
            if !self.has_simulator {
                let record = FrameRecord {
                    is_broadcast: frame.is_broadcast,
                    ..FrameRecord::on_its_way(from, to, frame.length, sent)
                };
                let copy = self
                    .in_flight
                    .hold(record, held.take(), frame.bytes.clone());
                self.due_times.mark_stale(to);
                self.model.submit(copy, sent);
            }
        }
        if self.has_simulator {
            self.outgoing
                .push(remote::for_simulator(from, sent, frame.bytes)?);
        }
        Ok(())
    }

    /// Runs the model up to `sys_lvt`, carries out its fates, and gives Xen the next due times.
    pub fn advance(&mut self, sys_lvt: VirtualTime) -> Result<()> {
        // What is left in the model must not hold up nodes that are winding down.
        if self.intake == Intake::Closed {
            return Ok(());
        }
        self.sys_lvt = sys_lvt;
        let fates: Vec<Fate> = std::iter::from_fn(|| self.model.poll(sys_lvt)).collect();
        for fate in &fates {
            if let Fate::Deliver { frame, .. } = fate {
                self.due_times.mark_receiving(frame.to);
            }
        }
        let readings = self.due_times.update(self.clocks, sys_lvt, |id| {
            self.model.next_due(id).unwrap_or(VirtualTime::NEVER)
        })?;
        for fate in fates {
            let receiver = readings.get(&fate.frame().to);
            let running = receiver.filter(|reading| reading.state == DomainState::Joined as u32);
            self.in_flight
                .carry_out(fate, running.map(|reading| reading.lvt))?;
        }
        for (rank, crossing) in self.model.take_departures() {
            self.outgoing
                .extend(remote::export(&mut self.in_flight, rank, crossing)?);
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
            let crossing = remote::import(&mut self.in_flight, packet, now)?;
            for frame in crossing.targets.iter().filter_map(|(_, frame)| *frame) {
                self.due_times.mark_stale(frame.to);
                frames += 1;
            }
            self.model.take_in(&crossing);
        }
        let held = self.in_flight.len() as u64;
        let ledger = &mut self.in_flight.ledger;
        if self.has_simulator {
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

    pub fn counts(&self) -> FrameCounts {
        self.in_flight.ledger.counts
    }

    /// All that has happened since the last call.
    pub fn take_report(&mut self) -> TrafficReport {
        self.in_flight.ledger.take_report(self.model.take_samples())
    }

    /// Frames sent from `end` on are dropped uncounted.
    pub fn set_end(&mut self, end: VirtualTime) {
        self.intake = Intake::OpenUntil(end);
    }

    /// Ends the accounts at `end`, and drops what is still in flight so that the nodes can wind down.
    pub fn close(&mut self, end: VirtualTime) -> Result<TrafficReport> {
        self.advance(end)?;
        self.model.end_period();
        self.intake = Intake::Closed;
        self.in_flight.discard_all()?;
        self.due_times.clear(self.clocks)?;
        Ok(self.take_report())
    }

    /// Call it once, when the nodes have had time to take the last frames.
    pub fn final_counts(&mut self) -> FrameCounts {
        let untaken = self.in_flight.path.untaken();
        self.in_flight.ledger.overflowed(untaken);
        self.counts()
    }
}

/// A duplicate is made from the frame's bytes, so the data path must keep them.
fn duplicates(network: &Network) -> bool {
    network.settings().any(|link| link.duplicate > 0.0)
}

/// `to`, or if there is none, all the `nodes` but the sender.
fn receivers(from: NodeId, to: Option<NodeId>, nodes: usize) -> impl Iterator<Item = NodeId> {
    let everyone = (0..).map(NodeId).take(if to.is_none() { nodes } else { 0 });
    everyone.filter(move |&other| other != from).chain(to)
}

/// Long turns are cheaper, so the tick is short only where it bounds the error.
fn default_tick(policy: Policy, least_lookahead: Span) -> Span {
    if least_lookahead == Span::ZERO || matches!(policy, Policy::Sfs | Policy::Sts) {
        Span::from_micros(100)
    } else {
        Span::from_millis(1)
    }
}

#[cfg(test)]
mod tests;
