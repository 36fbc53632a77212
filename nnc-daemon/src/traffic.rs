//! Frames between the nodes: stamps them, and holds them until the model says what becomes of them.
//!
//! Xen always has, for each node, a time before which no frame can reach it. So no clock passes one.

mod ledger;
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

use crate::bridge::Vif;
use crate::clocks::Clocks;
use crate::queue::{Queues, ports};
use crate::rules::addressee;
use ledger::Ledger;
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
    ledger: Ledger,
    /// The nodes whose due time may have changed, and whether a frame for them is being delivered.
    touched: BTreeMap<NodeId, bool>,
    /// Frames sent from this time on are dropped uncounted.
    pub closes_at: VirtualTime,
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
            ledger: Ledger::default(),
            touched: BTreeMap::new(),
            closes_at: VirtualTime::NEVER,
            sys_lvt: VirtualTime::ZERO,
            policy: None,
        };
        traffic.load(network, 1, false).map(|()| traffic)
    }

    /// Replaces the network, before any frame has entered it.
    pub fn load(&mut self, network: &Network, seed: u64, capture: bool) -> Result<()> {
        (self.model, self.ledger.is_capturing) = (Model::new(network, seed), capture);
        if capture || network.settings().any(|link| link.duplicate > 0.0) {
            self.tap.listen()?;
        }
        Ok(())
    }

    pub fn connect(&mut self, id: NodeId, domain: DomainId, vif: Vif) {
        self.stations.add(id, domain, vif);
    }

    /// The node's interface is about to go, and the kernel would take its frames along unseen.
    pub fn disconnect(&mut self, id: NodeId) -> Result<Vif> {
        let lost = self.held.extract_if(.., |_, held| {
            [held.record.from, held.record.to].contains(&id)
        });
        for (_, held) in lost {
            (0..held.copies).for_each(|_| self.ledger.dropped(held.record, DropReason::Down));
            self.queues.release(held.message, Verdict::Drop)?;
        }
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
        let bounds_error = least == Span::ZERO || policy != Policy::Exact;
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
        let Some((from, to)) = self.stations.at(in_port).zip(to) else {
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
        let (id, bytes) = (
            FrameId(self.ledger.counts.sent),
            (message.get_original_len() + ETHERNET_HEADER_BYTES).try_into()?,
        );
        self.held.insert(
            id,
            Held {
                message: Some(message),
                copies: 1,
                bytes: tapped.map(|(bytes, _)| bytes),
                record: FrameRecord {
                    from,
                    to,
                    bytes,
                    sent,
                    received: None,
                },
            },
        );
        self.ledger.sent();
        self.touched.entry(to).or_default();
        self.model.submit(
            Frame {
                id,
                from,
                to,
                bytes,
                is_broadcast: addressee.is_none(),
            },
            sent,
        );
        Ok(())
    }

    /// Settles every frame whose time has come.
    pub fn deliver(&mut self, sys_lvt: VirtualTime) -> Result<()> {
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
            .try_for_each(|fate| self.settle(fate, &readings))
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
                self.ledger.counts.duplicated += 1;
                self.ledger.sent();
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
        held.copies -= 1;
        if held.copies == 0 {
            let held = self
                .held
                .remove(&frame.id)
                .context("the frame was just there")?;
            self.queues.release(held.message, Verdict::Drop)?;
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
        self.closes_at = VirtualTime::ZERO;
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
