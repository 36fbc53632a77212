//! The frames that Xen has logged, until the engine can take them in the order of their times.

use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;

use anyhow::Result;
use nsx_abi::control::Progress;
use vtsim_frames::{Destination, Engine, Offload, Sent};
use vtsim_netmodel::Fate;
use vtsim_nic::messages::FrameId;
use vtsim_plan::{EthernetHeader, InterfaceId, NodeId, VirtualTime};

use super::addressing::Addresses;
use super::handle::Handle;
use crate::frame_room::FrameRoom;

pub struct Logged {
    pub at: VirtualTime,
    pub from: InterfaceId,
    pub frame: FrameId,
    pub length: u32,
    pub header: EthernetHeader,
    pub bytes: Option<Rc<[u8]>>,
}

pub struct Log {
    /// Once sorted, by send time, then sender, then the order of fetching.
    frames: VecDeque<Logged>,
    is_sorted: bool,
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
            frames: VecDeque::new(),
            is_sorted: true,
            addresses,
            on_segments: BTreeSet::new(),
            room: FrameRoom::default(),
            unwanted: Vec::new(),
        }
    }

    pub fn add(&mut self, logged: Logged) {
        let is_earlier = |last: &Logged| (logged.at, logged.from) < (last.at, last.from);
        self.is_sorted &= !self.frames.back().is_some_and(is_earlier);
        self.frames.push_back(logged);
    }

    /// When the earliest frame was sent.
    pub fn first_time(&mut self) -> VirtualTime {
        if !std::mem::replace(&mut self.is_sorted, true) {
            let frames = self.frames.make_contiguous();
            frames.sort_by_key(|logged| (logged.at, logged.from));
        }
        let first = self.frames.front();
        first.map_or(VirtualTime::NEVER, |logged| logged.at)
    }

    pub fn clear(&mut self) {
        let frames = self.frames.drain(..);
        self.unwanted.extend(frames.map(|logged| logged.frame));
    }

    /// Submits frames, and has the engine carry out every fate that is certain. Returns the time
    /// before which no further frame can be sent.
    pub fn feed(
        &mut self,
        engine: &mut Engine<Handle>,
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
    fn pop(&mut self) -> Option<Sent<Handle>> {
        let logged = self.frames.pop_front()?;
        let Logged { at, from, .. } = logged;
        let to = match self.on_segments.contains(&from) {
            true => Some(Destination::Segment(logged.header)),
            false => self.addresses.resolve(NodeId(from.0), &logged.header),
        };
        self.unwanted.extend(to.is_none().then_some(logged.frame));
        Some(Sent {
            to: to?,
            held: Some(Handle::Only(logged.frame)),
            bytes: logged.bytes,
            offload: Offload::default(),
            from,
            length: logged.length,
            at,
            is_first_copy: true,
        })
    }
}
