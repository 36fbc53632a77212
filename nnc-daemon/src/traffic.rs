//! Frames between the nodes: stamps them, and holds them until the model says what becomes of them.
//!
//! Xen always has, for each node, a time before which no frame can reach it. So no clock passes one.

mod border;
mod stations;
mod tap;

use std::collections::BTreeMap;
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use nfq::{Message, Verdict};
use nsx_abi::control::{DomainState, Op};
use nsx_abi::{Span, VirtualTime};
use vtsim_libxc::DomainId;
use vtsim_netmodel::{DropReason, Fate, Frame, FrameId, Model};
use vtsim_plan::{Network, NetworkAction, NodeId, Policy};
use vtsim_protocol::daemon::{FrameCounts, FrameRecord, TrafficReport};
use vtsim_protocol::ledger::Ledger;
use vtsim_protocol::window::{Leash, Parcel};

use crate::bridge::Vif;
use crate::clocks::Clocks;
use crate::queue::{Queues, ports};
use crate::rules::addressee;
use stations::Stations;
use tap::Tap;

const ETHERNET_HEADER_BYTES: usize = 14;

struct Held {
    /// Until the first of its copies is delivered.
    message: Option<Message>,
    /// How many fates it has yet to get.
    copies: u32,
    /// Only while the tap listens.
    bytes: Option<Rc<[u8]>>,
    record: FrameRecord,
}

pub struct Traffic<'a> {
    clocks: &'a Clocks,
    pub queues: Queues,
    tap: Tap,
    model: Model,
    stations: Stations,
    held: BTreeMap<FrameId, Held>,
    next_id: u64,
    nodes: usize,
    ledger: Ledger,
    has_simulator: bool,
    /// To leave the rig at the end of this window.
    pub parcels: Vec<Parcel>,
    /// The nodes whose due time may have changed, and whether a frame for them is being delivered.
    touched: BTreeMap<NodeId, bool>,
    /// Frames sent from this time on are dropped uncounted.
    pub closes_at: VirtualTime,
    is_closed: bool,
    /// As last read. It stands while the daemon works.
    sys_lvt: VirtualTime,
    /// As Xen was last told. Telling it pulls the clocks up.
    policy: Option<Policy>,
}

impl<'a> Traffic<'a> {
    pub fn new(clocks: &'a Clocks, network: &Network) -> Result<Self> {
        let mut traffic = Self {
            clocks,
            queues: Queues::open()?,
            tap: Tap::open()?,
            model: Model::new(network, 0),
            stations: Stations::default(),
            held: BTreeMap::new(),
            ledger: Ledger {
                tolerance: Span::from_micros(1),
                ..Ledger::default()
            },
            next_id: 0,
            nodes: network.nodes,
            has_simulator: false,
            parcels: Vec::new(),
            touched: BTreeMap::new(),
            closes_at: VirtualTime::NEVER,
            is_closed: false,
            sys_lvt: VirtualTime::ZERO,
            policy: None,
        };
        traffic.load(network, 1, false, None).map(|()| traffic)
    }

    /// Replaces the network, before any frame has entered it.
    pub fn load(
        &mut self,
        network: &Network,
        seed: u64,
        capture: bool,
        leash: Option<&Leash>,
    ) -> Result<()> {
        self.model = match leash {
            Some(Leash::Rank { own, ranks }) => Model::of_rank(network, seed, ranks.clone(), *own),
            _ => Model::new(network, seed),
        };
        (self.ledger.is_capturing, self.has_simulator) =
            (capture, leash == Some(&Leash::Simulator));
        if capture
            || leash.is_some_and(|leash| *leash != Leash::Alone)
            || network.settings().any(|link| link.duplicate > 0.0)
        {
            self.tap.listen()?;
        }
        Ok(())
    }

    pub fn connect(&mut self, id: NodeId, domain: DomainId, vif: Vif) {
        self.stations.add(id, domain, vif);
    }

    /// Drops every frame from the node or for it.
    pub fn forget(&mut self, id: NodeId) -> Result<()> {
        let lost = self.held.extract_if(.., |_, held| {
            [held.record.from, held.record.to].contains(&id)
        });
        for (_, held) in lost {
            (0..held.copies).for_each(|_| self.ledger.dropped(held.record, DropReason::Down));
            self.queues.release(held.message, Verdict::Drop)?;
        }
        Ok(())
    }

    /// The node's interface is about to go, and the kernel would take its frames along unseen.
    pub fn disconnect(&mut self, id: NodeId) -> Result<Vif> {
        self.forget(id)?;
        let vif = self.stations.remove(id)?.vif;
        self.ledger.overflowed(vif.dropped());
        Ok(vif)
    }

    pub fn is_forwarding(&self) -> Result<bool> {
        let mut stations = self.stations.by_node.values();
        stations.try_fold(true, |all, station| Ok(all && station.vif.is_forwarding()?))
    }

    /// Gives Xen its policy and tick, and every node's lookahead and due time afresh.
    pub fn brief_xen(&mut self, policy: Policy, tick: Option<Span>) -> Result<()> {
        let mut least = Span::FOREVER;
        for (&id, station) in &self.stations.by_node {
            let lookahead = self.model.lookahead(id);
            self.clocks
                .domain(Op::SetLookahead, station.domain, lookahead.as_nanos())?;
            self.touched.entry(id).or_default();
            least = least.min(lookahead);
        }
        // Long turns are cheaper, so a short tick is only for where it bounds the error.
        let bounds_error = least == Span::ZERO || matches!(policy, Policy::Sfs | Policy::Sts);
        let tick = tick.unwrap_or(Span::from_micros(if bounds_error { 100 } else { 1000 }));
        if self.policy.replace(policy) != Some(policy) {
            self.clocks.timeline(Op::SetPolicy, policy as u64)?;
        }
        self.deliver(self.clocks.timeline(Op::SetTick, tick.as_nanos())?.sys_lvt)
    }

    /// Every clock must stand at `now`. Call [`Traffic::brief_xen`] next.
    pub fn change(&mut self, action: &NetworkAction, now: VirtualTime) -> Result<()> {
        self.deliver(now)?;
        self.model.change(action);
        if matches!(action, NetworkAction::Link(_, changes) if changes.iter().any(|change| change.duplicate > Some(0.0)))
        {
            self.tap.listen()?;
        }
        Ok(())
    }

    /// Takes every frame that has been queued. Returns whether there was any.
    pub fn admit(&mut self) -> Result<bool> {
        let mut was_any = false;
        while let Some(message) = self.queues.next()? {
            self.stamp(message)?;
            was_any = true;
        }
        self.deliver(self.sys_lvt).map(|()| was_any)
    }

    /// Takes the next frame. The copies of a broadcast must go into the model together.
    pub fn admit_one(&mut self) -> Result<()> {
        if let Some(message) = self.queues.next()? {
            let is_broadcast = addressee(message.get_nfmark()).is_none();
            self.stamp(message)?;
            if is_broadcast {
                return self.admit().map(drop);
            }
        }
        self.deliver(self.sys_lvt)
    }

    fn stamp(&mut self, message: Message) -> Result<()> {
        let (in_port, out_port) = ports(&message);
        let addressee = addressee(message.get_nfmark());
        let to = addressee.or_else(|| self.stations.at(out_port));
        let tapped = self.tap.latest_from(in_port)?;
        // In a rig with a border, a broadcast is queued once, before it has a port to go out by.
        let Some(from) = self
            .stations
            .at(in_port)
            .filter(|_| to.is_some() || out_port == 0)
        else {
            return self.queues.release(Some(message), Verdict::Drop);
        };
        let call = self
            .clocks
            .domain(Op::Read, self.stations.by_node[&from].domain, 0)?;
        let (sender, sent) = (call.reading, call.reading.stamp);
        self.sys_lvt = call.timeline.sys_lvt;
        if sender.state != DomainState::Joined as u32 || sent >= self.closes_at {
            return self.queues.release(Some(message), Verdict::Drop);
        }
        ensure!(
            sender.held != 0,
            "a frame from {} reached Dom0 after its sender had run on, so its send time is unknown",
            from.ipv4()
        );
        if let Some((bytes, true)) = &tapped {
            self.ledger.capture(from, sent, bytes);
        }
        let bytes = (message.get_original_len() + ETHERNET_HEADER_BYTES).try_into()?;
        let (mut message, copy) = (Some(message), tapped.map(|(bytes, _)| bytes));
        if to.is_none() || self.has_simulator {
            self.queues.release(message.take(), Verdict::Drop)?;
        }
        let everyone = (0..)
            .map(NodeId)
            .take(if to.is_none() { self.nodes } else { 0 });
        let receivers = everyone.filter(|&other| other != from).chain(to);
        if self.has_simulator {
            receivers.for_each(|_| self.ledger.sent());
            return self.hand_to_simulator(from, sent, copy);
        }
        for to in receivers {
            self.ledger.sent();
            let frame = self.hold(
                FrameRecord {
                    from,
                    to,
                    bytes,
                    sent,
                    received: None,
                },
                message.take(),
                copy.clone(),
            );
            self.model.submit(
                Frame {
                    is_broadcast: addressee.is_none(),
                    ..frame
                },
                sent,
            );
        }
        Ok(())
    }

    fn hold(
        &mut self,
        record: FrameRecord,
        message: Option<Message>,
        bytes: Option<Rc<[u8]>>,
    ) -> Frame {
        let id = FrameId(self.next_id);
        self.next_id += 1;
        self.held.insert(
            id,
            Held {
                message,
                copies: 1,
                bytes,
                record,
            },
        );
        self.touched.entry(record.to).or_default();
        Frame {
            id,
            from: record.from,
            to: record.to,
            bytes: record.bytes,
            is_broadcast: false,
        }
    }

    /// Settles every frame whose time has come.
    pub fn deliver(&mut self, sys_lvt: VirtualTime) -> Result<()> {
        // What is left in the model must not hold up nodes that are winding down.
        if self.is_closed {
            return Ok(());
        }
        self.sys_lvt = sys_lvt;
        let fates: Vec<Fate> = std::iter::from_fn(|| self.model.poll(sys_lvt)).collect();
        for id in self.stations.due_by(sys_lvt) {
            self.touched.entry(id).or_default();
        }
        for fate in &fates {
            if let Fate::Deliver { frame, .. } = fate {
                self.touched.insert(frame.to, true);
            }
        }
        // The clock of each receiver that is running, as Xen has it.
        let mut readings = BTreeMap::new();
        for (id, is_receiving) in std::mem::take(&mut self.touched) {
            let due = self
                .model
                .next_due(id)
                .map_or(VirtualTime::NEVER, |due| due.max(sys_lvt));
            let reading = self.stations.set_due(self.clocks, id, due, is_receiving)?;
            let running = reading.filter(|reading| reading.state == DomainState::Joined as u32);
            readings.extend(running.map(|reading| (id, reading.lvt)));
        }
        fates
            .into_iter()
            .try_for_each(|fate| self.settle(fate, &readings))?;
        self.pack_departures()
    }

    fn settle(&mut self, fate: Fate, readings: &BTreeMap<NodeId, VirtualTime>) -> Result<()> {
        let (Fate::Deliver { frame, .. } | Fate::Drop { frame, .. } | Fate::Duplicate { frame }) =
            fate;
        // One that is no longer held was lost with a restarting node.
        let Some(held) = self.held.get_mut(&frame.id) else {
            return Ok(());
        };
        match (fate, readings.get(&frame.to)) {
            (Fate::Duplicate { .. }, _) => {
                held.copies += 1;
                self.ledger.duplicated();
                return Ok(());
            }
            (Fate::Drop { reason, .. }, _) => self.ledger.dropped(held.record, reason),
            (Fate::Deliver { .. }, None) => self.ledger.dropped(held.record, DropReason::Down),
            // It set out before duplication was turned on, so there is nothing to make a copy of.
            _ if held.message.is_none() && held.bytes.is_none() => {
                self.ledger.dropped(held.record, DropReason::Loss)
            }
            (Fate::Deliver { due, .. }, Some(&received)) => {
                self.ledger.delivered(held.record, due, received);
                if let Some(bytes) = &held.bytes {
                    self.ledger.capture(frame.to, received, bytes);
                    if held.message.is_none() {
                        self.tap
                            .send(self.stations.by_node[&frame.to].vif.index, bytes)?;
                    }
                }
                self.queues.release(held.message.take(), Verdict::Accept)?;
            }
        }
        self.let_go(frame.id)
    }

    /// One copy of the frame has had its last fate here.
    fn let_go(&mut self, id: FrameId) -> Result<()> {
        let held = self.held.get_mut(&id).context("the frame was just there")?;
        held.copies -= 1;
        if held.copies == 0 {
            let message = self.held.remove(&id).and_then(|held| held.message);
            self.queues.release(message, Verdict::Drop)?;
        }
        Ok(())
    }

    pub fn counts(&self) -> FrameCounts {
        self.ledger.counts
    }

    pub fn take_report(&mut self) -> TrafficReport {
        TrafficReport {
            samples: self.model.take_samples(),
            ..std::mem::take(&mut self.ledger.report)
        }
    }

    /// Ends the accounts at `end`, and drops what is still in flight so that the nodes can wind down.
    pub fn close(&mut self, end: VirtualTime) -> Result<TrafficReport> {
        self.deliver(end)?;
        self.model.end_period();
        (self.closes_at, self.is_closed) = (VirtualTime::ZERO, true);
        for station in self.stations.by_node.values() {
            self.ledger.overflowed(station.vif.dropped());
        }
        for held in std::mem::take(&mut self.held).into_values() {
            self.queues.release(held.message, Verdict::Drop)?;
        }
        for id in self.stations.by_node.keys().copied().collect::<Vec<_>>() {
            self.stations
                .set_due(self.clocks, id, VirtualTime::NEVER, false)?;
        }
        Ok(self.take_report())
    }
}
