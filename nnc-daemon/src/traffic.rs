//! Frames between the nodes: stamps them, holds them until they are due, and counts them.
//!
//! Xen always knows each node's next due time, so no node's clock passes a frame.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use nfq::{Message, Verdict};
use nsx_abi::control::{DomainState, Op};
use nsx_abi::{Span, VirtualTime};
use vtsim_libxc::{DomainId, Nsx};
use vtsim_netmodel::{DropReason, Fate, Frame, FrameId, Model};
use vtsim_plan::{NodeId, Plan};
use vtsim_protocol::daemon::FrameCounts;

use crate::queue::Queues;

/// A frame that reaches its receiver later than this after it was due counts as late.
const TOLERANCE: Span = Span::from_micros(1);
const ETHERNET_HEADER_BYTES: usize = 14;

struct Station {
    domain: DomainId,
    /// What Xen was last told.
    due: VirtualTime,
}

pub struct Traffic<'a> {
    nsx: &'a Nsx,
    pub queues: Queues,
    model: Model,
    /// By the index of their interface in Dom0.
    ports: BTreeMap<u32, NodeId>,
    stations: BTreeMap<NodeId, Station>,
    held: BTreeMap<FrameId, Message>,
    counts: FrameCounts,
    /// Frames sent from this time on are dropped uncounted.
    closes_at: VirtualTime,
}

impl<'a> Traffic<'a> {
    pub fn new(nsx: &'a Nsx, plan: &Plan) -> Result<Self> {
        Ok(Self {
            nsx,
            queues: Queues::open()?,
            model: Model::new(plan),
            ports: BTreeMap::new(),
            stations: BTreeMap::new(),
            held: BTreeMap::new(),
            counts: FrameCounts::default(),
            closes_at: VirtualTime::NEVER,
        })
    }

    pub fn connect(&mut self, id: NodeId, domain: DomainId, interface: u32) -> Result<()> {
        self.nsx.domain(
            Op::SetLookahead,
            domain,
            self.model.lookahead(id).as_nanos(),
        )?;
        self.ports.insert(interface, id);
        let due = VirtualTime::NEVER;
        self.stations.insert(id, Station { domain, due });
        Ok(())
    }

    pub fn counts(&self) -> FrameCounts {
        FrameCounts {
            in_flight: self.held.len() as u64,
            ..self.counts
        }
    }

    /// Takes every frame that has been queued.
    pub fn admit(&mut self) -> Result<()> {
        let mut sys_lvt = VirtualTime::ZERO;
        while let Some(message) = self.queues.next()? {
            sys_lvt = self.stamp(message)?.unwrap_or(sys_lvt);
        }
        self.deliver(sys_lvt)
    }

    /// Returns SYS-LVT if the frame counts.
    fn stamp(&mut self, message: Message) -> Result<Option<VirtualTime>> {
        let node_at = |interface| self.ports.get(&interface).copied();
        let Some((from, to)) = node_at(message.get_indev()).zip(node_at(message.get_outdev()))
        else {
            return self.queues.release(message, Verdict::Drop).map(|()| None);
        };
        let call = self.nsx.domain(Op::Read, self.stations[&from].domain, 0)?;
        let sender = call.reading;
        if sender.state != DomainState::Joined as u32 || sender.stamp >= self.closes_at {
            return self.queues.release(message, Verdict::Drop).map(|()| None);
        }
        ensure!(
            sender.held != 0,
            "a frame from {} reached Dom0 after its sender had run on, so its send time is unknown",
            from.ipv4()
        );
        let frame = Frame {
            id: FrameId(self.counts.sent),
            from,
            to,
            bytes: (message.get_original_len() + ETHERNET_HEADER_BYTES).try_into()?,
        };
        self.counts.sent += 1;
        self.held.insert(frame.id, message);
        self.model.submit(frame, sender.stamp);
        self.announce_due(to)?;
        Ok(Some(call.timeline.sys_lvt))
    }

    /// Settles every frame whose time has come.
    pub fn deliver(&mut self, sys_lvt: VirtualTime) -> Result<()> {
        while let Some(fate) = self.model.poll(sys_lvt) {
            let (Fate::Deliver { frame, .. } | Fate::Drop { frame, .. }) = fate;
            let verdict = match fate {
                Fate::Deliver { due, .. } => self.arrive(frame.to, due)?,
                Fate::Drop { reason, .. } => {
                    match reason {
                        DropReason::NoPath => self.counts.dropped.no_path += 1,
                    }
                    Verdict::Drop
                }
            };
            let message = self
                .held
                .remove(&frame.id)
                .context("a frame had two fates")?;
            self.queues.release(message, verdict)?;
        }
        Ok(())
    }

    /// Compares the receiver's clock, as Xen has it, with the time that the frame was due.
    fn arrive(&mut self, to: NodeId, due: VirtualTime) -> Result<Verdict> {
        let station = self
            .stations
            .get_mut(&to)
            .context("a frame is for no node")?;
        station.due = self.model.next_due(to).unwrap_or(VirtualTime::NEVER);
        let receiver = self
            .nsx
            .domain(Op::SetDue, station.domain, station.due.as_nanos())?
            .reading;
        if receiver.state != DomainState::Joined as u32 {
            self.counts.dropped.down += 1;
            return Ok(Verdict::Drop);
        }
        let error = due.until(receiver.lvt).max(receiver.lvt.until(due));
        self.counts.delivered += 1;
        self.counts.late += u64::from(error > TOLERANCE);
        self.counts.max_error_ns = self.counts.max_error_ns.max(error.as_nanos());
        Ok(Verdict::Accept)
    }

    fn announce_due(&mut self, id: NodeId) -> Result<()> {
        let due = self.model.next_due(id).unwrap_or(VirtualTime::NEVER);
        if let Some(station) = self
            .stations
            .get_mut(&id)
            .filter(|station| station.due != due)
        {
            station.due = due;
            self.nsx
                .domain(Op::SetDue, station.domain, due.as_nanos())?;
        }
        Ok(())
    }

    /// The run ends at `end`: later frames are no part of it.
    pub fn close_at(&mut self, end: VirtualTime) {
        self.closes_at = end;
    }

    /// Drops what is still in flight, so that the nodes can wind down.
    pub fn abandon(&mut self) -> Result<()> {
        while self.model.poll(VirtualTime::NEVER).is_some() {}
        for message in std::mem::take(&mut self.held).into_values() {
            self.queues.release(message, Verdict::Drop)?;
        }
        let ids: Vec<NodeId> = self.stations.keys().copied().collect();
        ids.into_iter().try_for_each(|id| self.announce_due(id))
    }
}
