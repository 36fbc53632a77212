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
use vtsim_protocol::daemon::{FrameCounts, FrameRecord};

use crate::bridge::{Vif, addressee};
use crate::queue::Queues;

/// A frame that reaches its receiver later than this after it was due counts as late.
const TOLERANCE: Span = Span::from_micros(1);
const ETHERNET_HEADER_BYTES: usize = 14;

struct Station {
    domain: DomainId,
    vif: Vif,
    /// What Xen was last told.
    due: VirtualTime,
}

struct Held {
    message: Message,
    record: FrameRecord,
}

pub struct Traffic<'a> {
    nsx: &'a Nsx,
    pub queues: Queues,
    model: Model,
    /// By the index of their interface in Dom0.
    ports: BTreeMap<u32, NodeId>,
    stations: BTreeMap<NodeId, Station>,
    held: BTreeMap<FrameId, Held>,
    /// Of the frames that have met their fate, until they are reported.
    pub records: Vec<FrameRecord>,
    counts: FrameCounts,
    /// Frames sent from this time on are dropped uncounted.
    closes_at: VirtualTime,
    /// As last read. It stands while the daemon works.
    sys_lvt: VirtualTime,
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
            records: Vec::new(),
            counts: FrameCounts::default(),
            closes_at: VirtualTime::NEVER,
            sys_lvt: VirtualTime::ZERO,
        })
    }

    pub fn connect(&mut self, id: NodeId, domain: DomainId, vif: Vif) -> Result<()> {
        self.nsx.domain(
            Op::SetLookahead,
            domain,
            self.model.lookahead(id).as_nanos(),
        )?;
        self.ports.insert(vif.index, id);
        let due = VirtualTime::NEVER;
        self.stations.insert(id, Station { domain, vif, due });
        Ok(())
    }

    /// The node's interface is about to go, and the kernel would take its frames along unseen.
    pub fn disconnect(&mut self, id: NodeId) -> Result<()> {
        let lost = self.held.extract_if(.., |_, held| {
            [held.record.from, held.record.to].contains(&id)
        });
        for (_, held) in lost.collect::<Vec<_>>() {
            self.counts.dropped.down += 1;
            self.settle(held, None)?;
        }
        let station = self
            .stations
            .remove(&id)
            .context("the node is not connected")?;
        self.ports.remove(&station.vif.index);
        self.count_overflow(station.vif.dropped()?);
        Ok(())
    }

    pub fn is_forwarding(&self) -> Result<bool> {
        let mut vifs = self.stations.values().map(|station| &station.vif);
        vifs.try_fold(true, |all, vif| Ok(all && vif.is_forwarding()?))
    }

    /// Call this once, at the end. A frame that found no room at its node was not delivered.
    pub fn count_overflows(&mut self) -> Result<()> {
        let dropped = self.stations.values().map(|station| station.vif.dropped());
        self.count_overflow(dropped.sum::<Result<u64>>()?);
        Ok(())
    }

    fn count_overflow(&mut self, frames: u64) {
        let frames = frames.min(self.counts.delivered);
        self.counts.delivered -= frames;
        self.counts.dropped.queue += frames;
    }

    pub fn counts(&self) -> FrameCounts {
        FrameCounts {
            in_flight: self.held.len() as u64,
            ..self.counts
        }
    }

    /// Takes every frame that has been queued.
    pub fn admit(&mut self) -> Result<()> {
        while let Some(message) = self.queues.next()? {
            self.stamp(message)?;
        }
        self.deliver(self.sys_lvt)
    }

    fn stamp(&mut self, message: Message) -> Result<()> {
        let node_at = |interface| self.ports.get(&interface).copied();
        let to = addressee(message.get_nfmark()).or_else(|| node_at(message.get_outdev()));
        let Some((from, to)) = node_at(message.get_indev()).zip(to) else {
            return self.queues.release(message, Verdict::Drop);
        };
        let call = self.nsx.domain(Op::Read, self.stations[&from].domain, 0)?;
        let sender = call.reading;
        self.sys_lvt = call.timeline.sys_lvt;
        if sender.state != DomainState::Joined as u32 || sender.stamp >= self.closes_at {
            return self.queues.release(message, Verdict::Drop);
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
        let record = FrameRecord {
            from,
            to,
            bytes: frame.bytes,
            sent: sender.stamp,
            received: None,
        };
        self.held.insert(frame.id, Held { message, record });
        self.model.submit(frame, sender.stamp);
        self.announce_due(to)
    }

    /// Settles every frame whose time has come.
    pub fn deliver(&mut self, sys_lvt: VirtualTime) -> Result<()> {
        self.sys_lvt = sys_lvt;
        while let Some(fate) = self.model.poll(sys_lvt) {
            let (Fate::Deliver { frame, .. } | Fate::Drop { frame, .. }) = fate;
            let held = self.held.remove(&frame.id);
            let received = match fate {
                Fate::Deliver { due, .. } if held.is_some() => self.arrive(frame.to, due)?,
                Fate::Drop { reason, .. } if held.is_some() => {
                    match reason {
                        DropReason::NoPath => self.counts.dropped.no_path += 1,
                    }
                    None
                }
                _ => self.announce_due(frame.to).map(|()| None)?,
            };
            held.map(|held| self.settle(held, received)).transpose()?;
        }
        Ok(())
    }

    fn settle(&mut self, held: Held, received: Option<VirtualTime>) -> Result<()> {
        self.records.push(FrameRecord {
            received,
            ..held.record
        });
        self.queues.release(
            held.message,
            received.map_or(Verdict::Drop, |_| Verdict::Accept),
        )
    }

    /// Returns the receiver's clock, as Xen has it, unless the receiver is frozen or down.
    fn arrive(&mut self, to: NodeId, due: VirtualTime) -> Result<Option<VirtualTime>> {
        let next_due = self.next_due(to);
        let station = self
            .stations
            .get_mut(&to)
            .context("a frame is for no node")?;
        station.due = next_due;
        let receiver = self
            .nsx
            .domain(Op::SetDue, station.domain, station.due.as_nanos())?
            .reading;
        if receiver.state != DomainState::Joined as u32 {
            self.counts.dropped.down += 1;
            return Ok(None);
        }
        let error = due.until(receiver.lvt).max(receiver.lvt.until(due));
        self.counts.delivered += 1;
        self.counts.late += u64::from(error > TOLERANCE);
        self.counts.max_error_ns = self.counts.max_error_ns.max(error.as_nanos());
        Ok(Some(receiver.lvt))
    }

    /// SYS-LVT does not wait for a frozen node, so that one's frames can be overdue.
    fn next_due(&self, id: NodeId) -> VirtualTime {
        self.model
            .next_due(id)
            .map_or(VirtualTime::NEVER, |due| due.max(self.sys_lvt))
    }

    fn announce_due(&mut self, id: NodeId) -> Result<()> {
        let due = self.next_due(id);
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
        self.closes_at = VirtualTime::ZERO;
        while self.model.poll(VirtualTime::NEVER).is_some() {}
        for held in std::mem::take(&mut self.held).into_values() {
            self.queues.release(held.message, Verdict::Drop)?;
        }
        let ids: Vec<NodeId> = self.stations.keys().copied().collect();
        ids.into_iter().try_for_each(|id| self.announce_due(id))
    }
}
