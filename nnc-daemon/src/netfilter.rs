//! The data path through Dom0's kernel: netback, a bridge, and netfilter queues.
//!
//! An nftables rule puts each frame in a queue, where it waits for the daemon's verdict. Xen holds
//! the sender meanwhile, so the sender's stamp is the time at which the frame was sent.
//!
//! The bridge knows nothing of Ethernet segments. A frame on one is dropped from its queue at once,
//! and its receivers get copies of its bytes. So is any frame of a run while the queues are crowded.

mod backlog;
mod bridge;
mod queue;
mod rules;
mod tap;
mod vif;
mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result, ensure};
use nfq::{Message, Verdict};
use nsx_abi::control::{DomainState, Op, Progress};
use vtsim_frames::{Content, Destination, Engine, Held, Offload, Outcome, Sent};
use vtsim_libxc::DomainId;
use vtsim_plan::{
    DropReason, ETHERNET_HEADER_BYTES, InterfaceId, InterfaceTable, Network, NodeId, VirtualTime,
};
use vtsim_protocol::daemon::Boot;

use crate::clocks::Clocks;
use crate::datapath::{Batch, DataPath};
use crate::frame_room::FrameRoom;
use backlog::Backlog;
use bridge::Bridge;
pub use bridge::remove as remove_bridge;
use queue::Queues;
pub use rules::{frames_queued, remove as remove_rules};
use tap::Tap;
pub use vif::Vif;

const NOT_CONNECTED: &str = "the node is not connected";

/// Which bridge the interfaces are on.
enum Bridging {
    /// A run's nodes are on one that the daemon has made.
    Own(Bridge),
    /// Joined domains stay on the user's.
    Users,
}

/// A frame in a queue, which gets one verdict and so reaches one receiver.
pub struct Queued(Message);

impl Held for Queued {
    fn share(&mut self) -> Option<Self> {
        None
    }
}

struct Interface {
    vif: Vif,
    /// Frames that have been let through to it.
    delivered: u64,
    backlog: Backlog<Content<Queued>>,
}

impl Interface {
    fn untaken(&self) -> u64 {
        self.vif.untaken(self.delivered) + self.backlog.len() as u64
    }
}

pub struct Netfilter<'a> {
    clocks: &'a dyn Clocks,
    queues: Queues,
    tap: Tap,
    bridging: Bridging,
    table: InterfaceTable,
    interfaces: BTreeMap<InterfaceId, Interface>,
    /// By the kernel's index.
    ids: BTreeMap<u32, InterfaceId>,
    on_segments: BTreeSet<InterfaceId>,
    /// Those with frames in their backlog.
    slow_interfaces: BTreeSet<InterfaceId>,
    /// For each node, when its due time was last set: SYS-LVT, and its own clock if it was running.
    readings: Vec<(VirtualTime, Option<VirtualTime>)>,
    room: FrameRoom,
    /// What the interfaces that have gone left untaken.
    abandoned: u64,
}

impl<'a> Netfilter<'a> {
    pub fn for_run(clocks: &'a dyn Clocks, boot: &Boot) -> Result<Self> {
        rules::install_for_run(boot)?;
        Self::open(
            clocks,
            Bridging::Own(Bridge::create()?),
            boot.interfaces.clone(),
        )
    }

    /// Its rule stays until [`remove_rules`]: if the daemon fails, frames must not pass undelayed.
    pub fn for_joined_domains(clocks: &'a dyn Clocks, network: &Network) -> Result<Self> {
        let mut netfilter = Self::open(clocks, Bridging::Users, network.interface_table())?;
        netfilter.queues.keep_offloaded_frames_whole()?;
        rules::install_for_joined_domains()?;
        Ok(netfilter)
    }

    fn open(clocks: &'a dyn Clocks, bridging: Bridging, table: InterfaceTable) -> Result<Self> {
        Ok(Self {
            clocks,
            queues: Queues::open()?,
            tap: Tap::open()?,
            bridging,
            interfaces: BTreeMap::new(),
            ids: BTreeMap::new(),
            on_segments: table
                .nodes()
                .flat_map(|node| &table.of(node)[1..])
                .copied()
                .collect(),
            slow_interfaces: BTreeSet::new(),
            readings: vec![(VirtualTime::ZERO, None); table.nodes().count()],
            table,
            room: FrameRoom::default(),
            abandoned: 0,
        })
    }

    /// How many of [`frames_queued`] have had a verdict.
    pub fn frames_released(&self) -> u64 {
        self.queues.released
    }

    fn domain(&self, id: InterfaceId) -> Result<DomainId> {
        Ok(self.interfaces.get(&id).context(NOT_CONNECTED)?.vif.domain)
    }

    /// Lets through as much of the interface's backlog as netback has room for.
    fn release(&mut self, id: InterfaceId) -> Result<()> {
        let (sys_lvt, _) = self.readings[self.table.node(id).index()];
        let interface = self.interfaces.get_mut(&id).context(NOT_CONNECTED)?;
        let Interface {
            vif,
            delivered,
            backlog,
        } = interface;
        while let Some(content) = backlog.pop(sys_lvt, || vif.queued(*delivered)) {
            *delivered += 1;
            match content {
                Content::Held(Queued(frame)) => self.queues.release(frame, Verdict::Accept)?,
                Content::Bytes(bytes) => self.tap.send(vif.index, &bytes)?,
            }
        }
        match backlog.len() {
            0 => self.slow_interfaces.remove(&id),
            _ => self.slow_interfaces.insert(id),
        };
        Ok(())
    }

    fn drop_content(&mut self, content: Content<Queued>) -> Result<()> {
        match content {
            Content::Held(frame) => self.discard(frame),
            Content::Bytes(_) => Ok(()),
        }
    }

    /// Whether a frame is to wait as its bytes. A joined domain's may be too large to be sent again.
    fn must_copy(&mut self) -> Result<bool> {
        let must = self.queues.is_crowded() && matches!(self.bridging, Bridging::Own(_));
        if must {
            self.tap.listen()?;
        }
        Ok(must)
    }

    /// Finds out who sent the frame and when, or discards it. It comes with SYS-LVT.
    fn stamp(
        &mut self,
        frame: Message,
        end: VirtualTime,
    ) -> Result<Option<(Sent<Queued>, VirtualTime)>> {
        let (in_port, out_port) = queue::ports(&frame);
        let from = self.ids.get(&in_port).copied();
        let is_on_segment = from.is_some_and(|from| self.on_segments.contains(&from));
        let to = match (
            rules::addressee(frame.get_nfmark()),
            self.ids.get(&out_port),
        ) {
            (Some(node), _) => Some(Destination::Node(node)),
            (None, Some(&port)) => Some(Destination::Copy(self.table.node(port))),
            // If frames leave the rig, a broadcast is queued once, before it has a port to go out by.
            (None, None) => (out_port == 0).then_some(Destination::All),
        };
        let has_copies = !is_on_segment && !matches!(to, Some(Destination::Node(_)));
        let length = length_of(&frame)?;
        let tapped = self
            .tap
            .find(in_port, frame.get_timestamp(), length, has_copies)?;
        let Some((from, to)) = from.zip(to) else {
            return self.discard(Queued(frame)).map(|()| None);
        };
        let domain = self.domain(from)?;
        let call = self.clocks.domain(Op::Read, domain, 0)?;
        let sender = call.reading;
        if sender.state != DomainState::Joined as u32 || sender.stamp >= end {
            return self.discard(Queued(frame)).map(|()| None);
        }
        ensure!(
            sender.held != 0,
            "a frame from {} reached Dom0 after its sender had run on, so its send time is unknown",
            self.table.node(from).ipv4()
        );
        let (bytes, is_first_copy) = tapped.unzip();
        let (held, to, length) = if is_on_segment {
            self.discard(Queued(frame))?;
            let bytes = bytes.as_deref().context("a frame's bytes were not seen")?;
            let header = bytes.first_chunk().context("a frame has no header")?;
            (None, Destination::Segment(*header), bytes.len().try_into()?)
        } else if self.must_copy()? && bytes.is_some() {
            self.discard(Queued(frame))?;
            (None, to, length)
        } else {
            (Some(Queued(frame)), to, length)
        };
        let sent = Sent {
            held,
            from,
            to,
            length,
            at: sender.stamp,
            bytes,
            offload: Offload::default(),
            is_first_copy: is_first_copy.unwrap_or(true),
        };
        Ok(Some((sent, call.timeline.sys_lvt)))
    }

    /// Gives Xen the due times that have changed, for frames and for the backlogs.
    fn tell_due_times(&mut self, engine: &mut Engine<Queued>, now: VirtualTime) -> Result<()> {
        engine.due_times.mark_reached(now);
        while let Some(node) = engine.due_times.pop_stale() {
            let slow = self
                .slow_interfaces
                .iter()
                .filter(|&&id| self.table.node(id) == node);
            let look = slow
                .map(|id| self.interfaces[id].backlog.due)
                .fold(VirtualTime::NEVER, Ord::min);
            // Setting the due time looks for room, after which a backlog chooses another time or none.
            if look <= now {
                engine.due_times.forget(node);
                engine.due_times.mark_stale(node);
            }
            let first = engine.next_arrival(node).min(look);
            if let Some(due) = engine.due_times.set_for_frames(node, first, now) {
                self.set_due(node, due)?;
            }
        }
        Ok(())
    }

    /// The receiver's due time must have just been set, which read its clock.
    fn deliver(&mut self, to: InterfaceId, content: Content<Queued>) -> Result<Outcome> {
        let (_, clock) = self.readings[self.table.node(to).index()];
        let reason = match clock.zip(self.interfaces.get_mut(&to)) {
            None => DropReason::Down,
            Some((_, interface)) if interface.backlog.is_full() => DropReason::Queue,
            Some((clock, interface)) => {
                let length = match &content {
                    Content::Held(Queued(frame)) => length_of(frame)?,
                    Content::Bytes(bytes) => bytes.len().try_into()?,
                };
                interface.backlog.push(content, length);
                return self.release(to).map(|()| Ok(clock));
            }
        };
        self.drop_content(content).map(|()| Err(reason))
    }
}

impl AsFd for Netfilter<'_> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.queues.as_fd()
    }
}

impl DataPath for Netfilter<'_> {
    type Held = Queued;

    fn connect(&mut self, node: NodeId, domain: DomainId) -> Result<()> {
        for &id in self.table.of(node) {
            let number = self.table.number(id);
            let vif = Vif::of(domain, number)?;
            vif.hold_frames(Some(match self.on_segments.contains(&id) {
                true => rules::SEGMENT_GROUP,
                false => rules::GROUP,
            }))?;
            if let Bridging::Own(bridge) = &self.bridging {
                bridge.attach(&vif, node, number)?;
            }
            self.ids.insert(vif.index, id);
            let interface = Interface {
                vif,
                delivered: 0,
                backlog: Backlog::new(),
            };
            self.interfaces.insert(id, interface);
        }
        self.readings[node.index()] = (VirtualTime::ZERO, None);
        Ok(())
    }

    fn disconnect(&mut self, node: NodeId) -> Result<()> {
        for id in self.table.of(node).to_vec() {
            let interface = self.interfaces.remove(&id).context(NOT_CONNECTED)?;
            self.ids.remove(&interface.vif.index);
            self.slow_interfaces.remove(&id);
            self.abandoned += interface.untaken();
            if let Bridging::Users = self.bridging {
                // The interface may have gone with its domain.
                interface.vif.hold_frames(None).ok();
            }
            for content in interface.backlog.into_frames() {
                self.drop_content(content)?;
            }
        }
        Ok(())
    }

    fn ignore_frames(&mut self) -> Result<()> {
        while let Some(frame) = self.queues.next()? {
            self.discard(Queued(frame))?;
        }
        Ok(())
    }

    fn prepare(&mut self, _: &mut Engine<Queued>, network: &Network) -> Result<()> {
        for &id in network.segments.iter().flatten() {
            if self.on_segments.insert(id)
                && let Some(interface) = self.interfaces.get(&id)
            {
                interface.vif.hold_frames(Some(rules::SEGMENT_GROUP))?;
            }
            self.keep_bytes()?;
        }
        Ok(())
    }

    fn start(&mut self) -> Result<bool> {
        if let Bridging::Own(bridge) = &self.bridging {
            bridge.start_forwarding()?;
        }
        for interface in self.interfaces.values() {
            if !interface.vif.is_forwarding()? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn keep_bytes(&mut self) -> Result<()> {
        self.tap.listen()
    }

    fn receive(&mut self, engine: &mut Engine<Queued>, mut batch: Batch) -> Result<bool> {
        let mut last = None;
        while (last.is_none() || batch == Batch::All)
            && let Some(frame) = self.queues.next()?
        {
            let Some((sent, sys_lvt)) = self.stamp(frame, engine.end())? else {
                continue;
            };
            // The copies of a broadcast must go into the model together.
            if matches!(sent.to, Destination::Copy(_) | Destination::All) {
                batch = Batch::All;
            }
            let at = sent.at;
            engine.submit(sent)?;
            self.room.check(engine, at)?;
            last = Some(sys_lvt);
        }
        last.map_or(Ok(false), |now| self.advance(engine, now).map(|()| true))
    }

    fn advance(&mut self, engine: &mut Engine<Queued>, now: VirtualTime) -> Result<()> {
        if !engine.is_closed() {
            engine.advance(now)?;
            engine.renew_receivers();
            self.tell_due_times(engine, now)?;
            while let Some(delivery) = engine.next_delivery() {
                let outcome = self.deliver(delivery.to, delivery.content)?;
                engine.confirm(delivery.ticket, outcome)?;
            }
            if !self.slow_interfaces.is_empty() {
                for &id in &self.slow_interfaces {
                    engine.due_times.mark_stale(self.table.node(id));
                }
                self.tell_due_times(engine, now)?;
            }
        }
        self.discard_released(engine)
    }

    fn on_alert(
        &mut self,
        engine: &mut Engine<Queued>,
        _: u64,
        _: impl Fn(&Progress) -> bool,
    ) -> Result<Progress> {
        let progress = self.clocks.progress()?;
        self.advance(engine, progress.sys_lvt).map(|()| progress)
    }

    /// If the node waited at its old due time, Xen now holds it until its frames are in its ring.
    fn set_due(&mut self, node: NodeId, due: VirtualTime) -> Result<()> {
        let domain = self.domain(node.into())?;
        let call = self.clocks.domain(Op::SetDue, domain, due.as_nanos())?;
        let is_running = call.reading.state == DomainState::Joined as u32;
        self.readings[node.index()] = (
            call.timeline.sys_lvt,
            is_running.then_some(call.reading.lvt),
        );
        let slow = self.slow_interfaces.iter().copied();
        let own: Vec<_> = slow.filter(|&id| self.table.node(id) == node).collect();
        own.into_iter().try_for_each(|id| self.release(id))
    }

    fn discard(&mut self, Queued(frame): Queued) -> Result<()> {
        self.queues.release(frame, Verdict::Drop)
    }

    fn untaken(&mut self) -> Result<u64> {
        let untaken = self.interfaces.values().map(Interface::untaken);
        Ok(self.abandoned + untaken.sum::<u64>())
    }
}

fn length_of(frame: &Message) -> Result<u32> {
    Ok(u32::try_from(frame.get_original_len())? + ETHERNET_HEADER_BYTES)
}
