//! Frames between the nodes: stamps them, and holds them until the model says what becomes of them.
//!
//! Xen always has, for each node, a time before which no frame can reach it. So no clock passes one.

mod border;
mod delivery;
mod stamping;
mod stations;
mod tap;
mod wire;

use std::collections::BTreeMap;
use std::rc::Rc;

use anyhow::Result;
use nfq::{Message, Verdict};
use nsx_abi::control::Op;
use nsx_abi::{Span, VirtualTime};
use vtsim_libxc::DomainId;
use vtsim_netmodel::{DropReason, FrameId, Model};
use vtsim_plan::{Network, NetworkAction, NodeId, Policy};
use vtsim_protocol::daemon::{FrameCounts, FrameRecord, TrafficReport};
use vtsim_protocol::ledger::Ledger;
use vtsim_protocol::window::{Leash, Parcel};

use crate::bridge::Vif;
use crate::clocks::Clocks;
use crate::queue::Queues;
use stations::Stations;
use tap::Tap;

const TOLERANCE: Span = Span::from_micros(1);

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
            ledger: Ledger::new(TOLERANCE, false),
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
        let station = self.stations.remove(id)?;
        self.ledger
            .overflowed(station.vif.untaken(station.released));
        Ok(station.vif)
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

    pub fn counts(&self) -> FrameCounts {
        self.ledger.counts
    }

    /// Call it once, when the nodes have had time to take the last frames.
    pub fn final_counts(&mut self) -> FrameCounts {
        for station in self.stations.by_node.values() {
            self.ledger
                .overflowed(station.vif.untaken(station.released));
        }
        self.counts()
    }

    pub fn take_report(&mut self) -> TrafficReport {
        self.ledger.take_report(self.model.take_samples())
    }

    /// Ends the accounts at `end`, and drops what is still in flight so that the nodes can wind down.
    pub fn close(&mut self, end: VirtualTime) -> Result<TrafficReport> {
        self.deliver(end)?;
        self.model.end_period();
        (self.closes_at, self.is_closed) = (VirtualTime::ZERO, true);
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
