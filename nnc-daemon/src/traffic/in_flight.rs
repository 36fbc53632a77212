//! The frames that are in the network model, and the accounts of what becomes of them.
//!
//! Each frame that the data path holds goes back to it exactly once.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry::Occupied;
use std::rc::Rc;

use anyhow::Result;
use nsx_abi::{Span, VirtualTime};
use vtsim_netmodel::{DropReason, Fate, Frame, FrameId, Ledger};
use vtsim_plan::{FrameRecord, NodeId};

use crate::datapath::DataPath;

/// A frame that reaches its receiver further than this from its due time is late.
const TOLERANCE: Span = Span::from_micros(1);

struct Entry<Held> {
    record: FrameRecord,
    /// The data path's own frame, until the first copy is delivered. Others are made from `bytes`.
    held: Option<Held>,
    bytes: Option<Rc<[u8]>>,
    /// How many fates the model has yet to give it. Duplication adds one.
    copies: u32,
}

pub struct InFlight<D: DataPath> {
    pub path: D,
    pub ledger: Ledger,
    frames: BTreeMap<FrameId, Entry<D::Held>>,
    next_id: u64,
}

impl<D: DataPath> InFlight<D> {
    pub fn new(path: D) -> Self {
        Self {
            path,
            ledger: Ledger::new(TOLERANCE, false),
            frames: BTreeMap::new(),
            next_id: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.frames.len()
    }

    /// Returns the frame as the model knows it.
    pub fn hold(
        &mut self,
        record: FrameRecord,
        held: Option<D::Held>,
        bytes: Option<Rc<[u8]>>,
    ) -> Frame {
        let id = FrameId(self.next_id);
        self.next_id += 1;
        let entry = Entry {
            record,
            held,
            bytes,
            copies: 1,
        };
        self.frames.insert(id, entry);
        Frame {
            id,
            from: record.from,
            to: record.to,
            bytes: record.bytes,
            is_broadcast: record.is_broadcast,
        }
    }

    /// `receiver_lvt` is the clock of the frame's receiver, if that node is running.
    pub fn carry_out(&mut self, fate: Fate, receiver_lvt: Option<VirtualTime>) -> Result<()> {
        let frame = fate.frame();
        // The model still has the frames that were dropped when a node restarted.
        let Some(entry) = self.frames.get_mut(&frame.id) else {
            return Ok(());
        };
        match (fate, receiver_lvt) {
            (Fate::Duplicate { .. }, _) => {
                entry.copies += 1;
                self.ledger.duplicated();
                return Ok(());
            }
            (Fate::Drop { reason, .. }, _) => self.ledger.dropped(entry.record, reason),
            (Fate::Deliver { .. }, None) => self.ledger.dropped(entry.record, DropReason::Down),
            (Fate::Deliver { due, .. }, Some(received)) => {
                match (entry.held.take(), &entry.bytes) {
                    (Some(held), _) => self.path.deliver(frame.to, held)?,
                    (None, Some(bytes)) => self.path.inject(frame.to, bytes)?,
                    // It set out before duplication was turned on, so there are no bytes to copy.
                    (None, None) => {
                        self.ledger.dropped(entry.record, DropReason::Loss);
                        return self.end_copy(frame.id);
                    }
                }
                self.ledger.delivered(entry.record, due, received);
                if let Some(bytes) = &entry.bytes {
                    self.ledger.capture(frame.to, received, bytes);
                }
            }
        }
        self.end_copy(frame.id)
    }

    /// The frame's record and bytes, unless it has been dropped.
    pub fn get(&self, id: FrameId) -> Option<(FrameRecord, Option<&[u8]>)> {
        let entry = self.frames.get(&id)?;
        Some((entry.record, entry.bytes.as_deref()))
    }

    /// One copy of the frame has gone to another rank, which accounts for it from here on.
    pub fn hand_over(&mut self, id: FrameId) -> Result<()> {
        self.ledger.counts.in_flight -= 1;
        self.end_copy(id)
    }

    /// Drops every frame from the node or for it, and counts each copy as `down`.
    pub fn drop_frames_of(&mut self, node: NodeId) -> Result<()> {
        let involves_node = |_: &FrameId, entry: &mut Entry<D::Held>| {
            entry.record.from == node || entry.record.to == node
        };
        for (_, entry) in self.frames.extract_if(.., involves_node) {
            for _ in 0..entry.copies {
                self.ledger.dropped(entry.record, DropReason::Down);
            }
            entry.discard(&mut self.path)?;
        }
        Ok(())
    }

    /// The accounts go on showing them as in flight.
    pub fn discard_all(&mut self) -> Result<()> {
        for entry in std::mem::take(&mut self.frames).into_values() {
            entry.discard(&mut self.path)?;
        }
        Ok(())
    }

    /// One copy has had its last fate here. The frame goes with its last copy.
    fn end_copy(&mut self, id: FrameId) -> Result<()> {
        if let Occupied(mut place) = self.frames.entry(id) {
            place.get_mut().copies -= 1;
            if place.get().copies == 0 {
                place.remove().discard(&mut self.path)?;
            }
        }
        Ok(())
    }
}

impl<Held> Entry<Held> {
    fn discard(self, path: &mut impl DataPath<Held = Held>) -> Result<()> {
        match self.held {
            Some(held) => path.discard(held),
            None => Ok(()),
        }
    }
}
