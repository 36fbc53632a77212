//! The frames that are in the network model, and the deliveries that await confirmation.

use std::collections::btree_map::Entry::Occupied;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use slab::Slab;
use vtsim_netmodel::{Fate, Frame, FrameId, Headers, alter};
use vtsim_plan::{Alterations, DropReason, FrameRecord, InterfaceId, VirtualTime};

use crate::accounts::{Accounts, Entry};
use crate::frame::{Content, Delivery, FrameError, Held, Outcome, Ticket};
use crate::offload::Offload;

/// A frame on its way to one receiver.
pub struct Kept<H> {
    pub record: FrameRecord,
    pub held: Option<H>,
    pub bytes: Option<Rc<[u8]>>,
    pub offload: Offload,
}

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
    /// Each with the number of fates that the model has yet to give it. Duplication adds one.
    frames: BTreeMap<FrameId, (Kept<H>, u32)>,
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
            frames: BTreeMap::new(),
            bytes: 0,
            ever_held: 0,
        }
    }

    pub fn len(&self) -> u64 {
        (self.frames.len() + self.unconfirmed.len()) as u64
    }

    /// Returns the frame as the model knows it.
    pub fn hold(&mut self, kept: Kept<H>, headers: Headers) -> Frame {
        let (id, record) = (FrameId(self.ever_held), kept.record);
        self.ever_held += 1;
        self.bytes += u64::from(record.bytes);
        self.frames.insert(id, (kept, 1));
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
        self.frames.get(&id).map(|(kept, _)| kept)
    }

    pub fn carry_out(&mut self, time: VirtualTime, fate: Fate) {
        // The model still has the frames that were dropped when a node restarted.
        let Occupied(mut place) = self.frames.entry(fate.frame().id) else {
            return;
        };
        let (kept, copies) = place.get_mut();
        let mut record = kept.record;
        match fate {
            Fate::Duplicate { .. } => {
                *copies += 1;
                return self.accounts.add(time, record, Entry::Duplicated);
            }
            Fate::Drop { reason, .. } => self.accounts.add(time, record, Entry::Dropped(reason)),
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
                    .add(time, record, Entry::Dropped(DropReason::Loss)),
            },
        }
        *copies -= 1;
        if *copies == 0 {
            let (kept, _) = place.remove();
            self.release(kept);
        }
    }

    pub fn confirm(&mut self, ticket: Ticket, outcome: Outcome) -> Result<(), FrameError> {
        let delivery = self.unconfirmed.try_remove(ticket.0);
        let Unconfirmed { record, due, bytes } = delivery.ok_or(FrameError::DeliveredTwice)?;
        let entry = outcome.map_or_else(Entry::Dropped, |at| Entry::Delivered(at, bytes));
        self.accounts.add(due, record, entry);
        Ok(())
    }

    /// One copy of the frame has gone to another rank.
    pub fn hand_over(&mut self, id: FrameId, now: VirtualTime) {
        let Some((kept, copies)) = self.frames.remove(&id) else {
            return;
        };
        self.accounts
            .add(now.max(kept.record.sent), kept.record, Entry::HandedOver);
        match copies {
            1 => self.release(kept),
            _ => drop(self.frames.insert(id, (kept, copies - 1))),
        }
    }

    /// Counts each copy of the frames that are lost as `down`.
    pub fn drop_frames(&mut self, now: VirtualTime, is_lost: impl Fn(&Kept<H>) -> bool) {
        let lost = Vec::from_iter(self.frames.extract_if(.., |_, (kept, _)| is_lost(kept)));
        for (_, (kept, copies)) in lost {
            for _ in 0..copies {
                let down = Entry::Dropped(DropReason::Down);
                self.accounts
                    .add(now.max(kept.record.sent), kept.record, down);
            }
            self.release(kept);
        }
    }

    /// The frames from these interfaces or for them go on as their bytes.
    pub fn release_handles(&mut self, interfaces: &[InterfaceId]) {
        let frames = self
            .frames
            .values_mut()
            .filter(|(kept, _)| kept.involves(interfaces));
        self.released
            .extend(frames.filter_map(|(kept, _)| kept.held.take()));
    }

    /// The accounts go on showing the frames as in flight.
    pub fn release_all(&mut self) {
        for (kept, _) in std::mem::take(&mut self.frames).into_values() {
            self.release(kept);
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
            .as_ref()
            .filter(|_| is_needed_again)
            .and_then(H::share);
        let held = shared.or_else(|| self.held.take()).map(Content::Held);
        Some((
            held.or_else(|| self.bytes.clone().map(Content::Bytes))?,
            offload,
        ))
    }
}
