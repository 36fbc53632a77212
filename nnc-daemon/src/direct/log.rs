//! The frames that Xen has logged, until the engine can take them in the order of their times.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use anyhow::Result;
use nsx_abi::control::Progress;
use vtsim_frames::{Destination, Engine, Offload, Sent};
use vtsim_netmodel::Fate;
use vtsim_nic::messages::FrameId;
use vtsim_plan::{EthernetHeader, InterfaceId, NodeId, VirtualTime};

use super::addressing::Addresses;
use crate::frame_room::FrameRoom;

pub struct Logged {
    pub frame: FrameId,
    pub length: u32,
    pub header: EthernetHeader,
    pub bytes: Option<Rc<[u8]>>,
}

pub struct Log {
    /// By send time, then sender, then the order of fetching.
    frames: BTreeMap<(VirtualTime, InterfaceId, u64), Logged>,
    fetched: u64,
    addresses: Addresses,
    /// The other interfaces are each a node's `eth0`.
    pub on_segments: BTreeSet<InterfaceId>,
    room: FrameRoom,
    /// The frames that turned out to be for nobody.
    pub unwanted: Vec<FrameId>,
}

impl Log {
    pub fn new(addresses: Addresses) -> Self {
        Self {
            frames: BTreeMap::new(),
            fetched: 0,
            addresses,
            on_segments: BTreeSet::new(),
            room: FrameRoom::default(),
            unwanted: Vec::new(),
        }
    }

    pub fn add(&mut self, at: VirtualTime, from: InterfaceId, logged: Logged) {
        self.frames.insert((at, from, self.fetched), logged);
        self.fetched += 1;
    }

    /// When the earliest frame was sent.
    pub fn first_time(&self) -> VirtualTime {
        let first = self.frames.first_key_value();
        first.map_or(VirtualTime::NEVER, |((at, ..), _)| *at)
    }

    pub fn clear(&mut self) {
        let frames = std::mem::take(&mut self.frames).into_values();
        self.unwanted.extend(frames.map(|logged| logged.frame));
    }

    /// Submits frames, and has the engine carry out every fate that is certain. Returns the time
    /// before which no further frame can be sent.
    pub fn feed(
        &mut self,
        engine: &mut Engine<Rc<FrameId>>,
        progress: &Progress,
    ) -> Result<VirtualTime> {
        let Progress {
            sys_lvt,
            limit,
            mut sent_until,
            ..
        } = *progress;
        // What happens at the limit must wait until every clock stands there.
        let last = VirtualTime::from_nanos(limit.as_nanos().saturating_sub(1)).max(sys_lvt);
        loop {
            let first = self.first_time();
            while let Some(fate) = engine.next_fate(first.min(sent_until).min(last), limit) {
                // The receiver may answer.
                if let Fate::Deliver { due, .. } = fate {
                    sent_until = sent_until.min(due).max(sys_lvt);
                }
            }
            // Another node may yet send at that very time, and would have to go first. But with no
            // lookahead, no clock can pass the frame until it is decided.
            if first > sent_until || (first == sent_until && engine.has_lookahead) {
                return Ok(sent_until.min(last));
            }
            if let Some(sent) = self.pop() {
                engine.submit(sent)?;
                self.room.check(engine, first)?;
            }
        }
    }

    /// Takes the first frame out. None if it is for nobody.
    fn pop(&mut self) -> Option<Sent<Rc<FrameId>>> {
        let ((at, from, _), logged) = self.frames.pop_first()?;
        let to = match self.on_segments.contains(&from) {
            true => Some(Destination::Segment(logged.header)),
            false => self.addresses.resolve(NodeId(from.0), &logged.header),
        };
        self.unwanted.extend(to.is_none().then_some(logged.frame));
        Some(Sent {
            to: to?,
            held: Some(logged.frame.into()),
            bytes: logged.bytes,
            offload: Offload::default(),
            from,
            length: logged.length,
            at,
            is_first_copy: true,
        })
    }
}
