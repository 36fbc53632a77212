//! The frames that are in the network model, and the deliveries that await confirmation.

use std::collections::VecDeque;
use std::rc::Rc;

use slab::Slab;
use vtsim_netmodel::{Fate, Frame, FrameId, Headers, alter};
use vtsim_plan::{Alterations, DropReason, FrameRecord, InterfaceId, VirtualTime};

use crate::accounts::{Accounts, End, Start};
use crate::frame::{Content, Delivery, FrameError, Held, Outcome, Ticket};
use crate::offload::Offload;

/// A frame on its way to one receiver.
pub struct Kept<H> {
    pub record: FrameRecord,
    pub held: Option<H>,
    pub bytes: Option<Rc<[u8]>>,
    pub offload: Offload,
}

struct InModel<H> {
    /// It has the frame's slot in its low bits, and above them the count of frames so far.
    id: FrameId,
    kept: Kept<H>,
    /// How many fates the model has yet to give it. Duplication adds one.
    copies: u32,
}

/// More frames than that fit in no memory that a rig has.
const SLOT_BITS: u32 = 26;

/// A delivery that has come out.
struct Unconfirmed {
    record: FrameRecord,
    due: VirtualTime,
    bytes: Option<Rc<[u8]>>,
}

pub struct InFlight<H> {
    pub accounts: Accounts,
    /// These two wait for the engine's caller.
    pub deliveries: VecDeque<Delivery<H>>,
    pub released: VecDeque<H>,
    /// By their tickets.
    unconfirmed: Slab<Unconfirmed>,
    frames: Slab<InModel<H>>,
    /// The sum of their lengths.
    pub bytes: u64,
    pub ever_held: u64,
}

impl<H: Held> InFlight<H> {
    pub fn new(accounts: Accounts) -> Self {
        Self {
            accounts,
            deliveries: VecDeque::new(),
            released: VecDeque::new(),
            unconfirmed: Slab::new(),
            frames: Slab::new(),
            bytes: 0,
            ever_held: 0,
        }
    }

    pub fn len(&self) -> u64 {
        (self.frames.len() + self.unconfirmed.len()) as u64
    }

    /// Returns the frame as the model knows it.
    pub fn hold(&mut self, kept: Kept<H>, headers: Headers) -> Frame {
        let id = FrameId(self.ever_held << SLOT_BITS | self.frames.vacant_key() as u64);
        let record = kept.record;
        self.ever_held += 1;
        self.bytes += u64::from(record.bytes);
        self.frames.insert(InModel {
            id,
            kept,
            copies: 1,
        });
        Frame {
            id,
            from: record.from,
            to: record.to,
            bytes: record.bytes,
            is_broadcast: record.is_broadcast,
            headers,
        }
    }

    pub fn get(&self, id: FrameId) -> Option<&Kept<H>> {
        Some(&self.frames[self.slot(id)?].kept)
    }

    /// The model still has the frames that were dropped when a node restarted. Those have none.
    fn slot(&self, id: FrameId) -> Option<usize> {
        let slot = usize::try_from(id.0 % (1 << SLOT_BITS)).ok()?;
        (self.frames.get(slot)?.id == id).then_some(slot)
    }

    pub fn carry_out(&mut self, time: VirtualTime, fate: Fate) {
        let Some(slot) = self.slot(fate.frame().id) else {
            return;
        };
        let InModel { kept, copies, .. } = &mut self.frames[slot];
        let mut record = kept.record;
        match fate {
            Fate::Duplicate { .. } => {
                *copies += 1;
                return self
                    .accounts
                    .add_start(time, record.from, Start::Duplicated);
            }
            Fate::Drop { reason, .. } => self.accounts.add_end(time, record, End::Dropped(reason)),
            Fate::Deliver {
                due, alterations, ..
            } => match kept.take_copy(*copies > 1, alterations) {
                Some((content, offload)) => {
                    let bytes = match &content {
                        Content::Bytes(bytes) => Some(bytes.clone()),
                        Content::Held(_) => kept.bytes.clone(),
                    };
                    record.is_marked = alterations.is_marked;
                    let ticket =
                        Ticket(self.unconfirmed.insert(Unconfirmed { record, due, bytes }));
                    self.deliveries.push_back(Delivery {
                        to: record.to,
                        content,
                        offload,
                        due,
                        ticket,
                    });
                }
                // It set out before duplication was turned on, so there are no bytes to copy.
                None => self
                    .accounts
                    .add_end(time, record, End::Dropped(DropReason::Loss)),
            },
        }
        self.end_copy(slot);
    }

    fn end_copy(&mut self, slot: usize) {
        self.frames[slot].copies -= 1;
        if self.frames[slot].copies == 0 {
            let kept = self.frames.remove(slot).kept;
            self.release(kept);
        }
    }

    pub fn confirm(&mut self, ticket: Ticket, outcome: Outcome) -> Result<(), FrameError> {
        let delivery = self.unconfirmed.try_remove(ticket.0);
        let Unconfirmed { record, due, bytes } = delivery.ok_or(FrameError::DeliveredTwice)?;
        let entry = outcome.map_or_else(End::Dropped, |at| End::Delivered(at, bytes));
        self.accounts.add_end(due, record, entry);
        Ok(())
    }

    /// One copy of the frame has gone to another rank.
    pub fn hand_over(&mut self, id: FrameId, now: VirtualTime) {
        if let Some(slot) = self.slot(id) {
            let record = self.frames[slot].kept.record;
            self.accounts
                .add_end(now.max(record.sent), record, End::HandedOver);
            self.end_copy(slot);
        }
    }

    /// Counts each copy of the frames that are lost as `down`, in the order in which they came.
    pub fn drop_frames(&mut self, now: VirtualTime, is_lost: impl Fn(&Kept<H>) -> bool) {
        let lost = self.frames.iter().filter(|(_, frame)| is_lost(&frame.kept));
        let mut lost = Vec::from_iter(lost.map(|(slot, frame)| (frame.id, slot)));
        lost.sort_unstable();
        for (_, slot) in lost {
            let InModel { kept, copies, .. } = self.frames.remove(slot);
            for _ in 0..copies {
                let down = End::Dropped(DropReason::Down);
                self.accounts
                    .add_end(now.max(kept.record.sent), kept.record, down);
            }
            self.release(kept);
        }
    }

    /// The frames from these interfaces or for them go on as their bytes.
    pub fn release_handles(&mut self, interfaces: &[InterfaceId]) {
        let all = self.frames.iter_mut().map(|(_, frame)| &mut frame.kept);
        let involved = all.filter(|kept| kept.involves(interfaces));
        self.released
            .extend(involved.filter_map(|kept| kept.held.take()));
    }

    /// The accounts go on showing the frames as in flight.
    pub fn release_all(&mut self) {
        for (_, frame) in std::mem::take(&mut self.frames) {
            self.release(frame.kept);
        }
    }

    fn release(&mut self, kept: Kept<H>) {
        self.bytes -= u64::from(kept.record.bytes);
        self.released.extend(kept.held);
    }
}

impl<H: Held> Kept<H> {
    pub fn involves(&self, interfaces: &[InterfaceId]) -> bool {
        interfaces.contains(&self.record.from) || interfaces.contains(&self.record.to)
    }

    fn take_copy(
        &mut self,
        is_needed_again: bool,
        alterations: Alterations,
    ) -> Option<(Content<H>, Offload)> {
        let mut offload = self.offload;
        if alterations != Alterations::default() {
            let mut bytes = self.bytes.as_ref()?.to_vec();
            if alterations.corruption.is_some() {
                // The receiver would otherwise trust the frame without a look at its checksum.
                std::mem::take(&mut offload).finish_checksum(&mut bytes);
            }
            alter(&mut bytes, alterations);
            return Some((Content::Bytes(bytes.into()), offload));
        }
        let shared = self
            .held
            .as_mut()
            .filter(|_| is_needed_again)
            .and_then(H::share);
        let held = shared.or_else(|| self.held.take()).map(Content::Held);
        Some((
            held.or_else(|| self.bytes.clone().map(Content::Bytes))?,
            offload,
        ))
    }
}
