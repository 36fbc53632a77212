//! The frames that are in the network model, and the accounts of what becomes of them.
//!
//! Each frame that the data path holds goes back to it exactly once.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry::Occupied;
use std::collections::btree_map::OccupiedEntry;
use std::rc::Rc;

use anyhow::{Context, Result};
use nsx_abi::VirtualTime;
use slab::Slab;
use vtsim_netmodel::{DropReason, Fate, Frame, FrameId, Headers, alter};
use vtsim_plan::{Alterations, FrameRecord, InterfaceId};

use super::accounts::{self, Accounts};
use crate::datapath::{Content, DataPath, Outcome, Ticket};

struct Entry<Held> {
    record: FrameRecord,
    /// The data path's own frame. Copies that it cannot share are made from `bytes`.
    held: Option<Held>,
    bytes: Option<Rc<[u8]>>,
    /// How many fates the model has yet to give it. Duplication adds one.
    copies: u32,
}

/// A copy that the data path has been told to deliver.
struct Delivery {
    record: FrameRecord,
    due: VirtualTime,
    bytes: Option<Rc<[u8]>>,
}

pub struct InFlight<D: DataPath> {
    pub path: D,
    pub accounts: Accounts,
    /// By their tickets.
    deliveries: Slab<Delivery>,
    frames: BTreeMap<FrameId, Entry<D::Held>>,
    next_id: u64,
}

impl<D: DataPath> InFlight<D> {
    pub fn new(path: D) -> Self {
        Self {
            path,
            accounts: Accounts::new(false),
            deliveries: Slab::new(),
            frames: BTreeMap::new(),
            next_id: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.frames.len() + self.deliveries.len()
    }

    /// Returns the frame as the model knows it.
    pub fn hold(
        &mut self,
        record: FrameRecord,
        held: Option<D::Held>,
        bytes: Option<Rc<[u8]>>,
        headers: Headers,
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
            headers,
        }
    }

    pub fn carry_out(&mut self, time: VirtualTime, fate: Fate) -> Result<()> {
        // The model still has the frames that were dropped when a node restarted.
        let Occupied(mut place) = self.frames.entry(fate.frame().id) else {
            return Ok(());
        };
        let entry = place.get_mut();
        let record = entry.record;
        let reason = match fate {
            Fate::Duplicate { .. } => {
                entry.copies += 1;
                self.accounts.add(time, record, accounts::Entry::Duplicated);
                return Ok(());
            }
            Fate::Drop { reason, .. } => Some(reason),
            Fate::Deliver {
                due, alterations, ..
            } => match entry.take_copy(&self.path, alterations) {
                Some(content) => {
                    let bytes = match &content {
                        Content::Bytes(bytes) => Some(bytes.clone()),
                        Content::Held(_) => entry.bytes.clone(),
                    };
                    let record = FrameRecord {
                        is_marked: alterations.is_marked,
                        ..record
                    };
                    let ticket = self.deliveries.insert(Delivery { record, due, bytes });
                    self.path
                        .deliver(record.to, content, due, Ticket(ticket.try_into()?))?;
                    None
                }
                // It set out before duplication was turned on, so there are no bytes to copy.
                None => Some(DropReason::Loss),
            },
        };
        if let Some(reason) = reason {
            self.accounts
                .add(time, record, accounts::Entry::Dropped(reason));
        }
        end_copy(place, &mut self.path)
    }

    /// Accounts for the deliveries whose outcome the data path now knows.
    pub fn collect_outcomes(&mut self) -> Result<()> {
        while let Some((Ticket(ticket), outcome)) = self.path.next_outcome() {
            let delivery = self.deliveries.try_remove(ticket as usize);
            let Delivery { record, due, bytes } =
                delivery.context("a frame was delivered twice")?;
            let entry = match outcome {
                Outcome::Received(at) => accounts::Entry::Delivered(at, bytes),
                Outcome::Overflowed => accounts::Entry::Dropped(DropReason::Queue),
                Outcome::Down => accounts::Entry::Dropped(DropReason::Down),
            };
            self.accounts.add(due, record, entry);
        }
        Ok(())
    }

    /// The frame's record and bytes, unless it has been dropped.
    pub fn get(&self, id: FrameId) -> Option<(FrameRecord, Option<&[u8]>)> {
        let entry = self.frames.get(&id)?;
        Some((entry.record, entry.bytes.as_deref()))
    }

    /// One copy of the frame has gone to another rank, which accounts for it from here on.
    pub fn hand_over(&mut self, id: FrameId, now: VirtualTime) -> Result<()> {
        let Occupied(place) = self.frames.entry(id) else {
            return Ok(());
        };
        let record = place.get().record;
        self.accounts
            .add(now.max(record.sent), record, accounts::Entry::HandedOver);
        end_copy(place, &mut self.path)
    }

    /// Drops every frame from these interfaces or for them, and counts each copy as `down`.
    pub fn drop_frames_of(&mut self, interfaces: &[InterfaceId], now: VirtualTime) -> Result<()> {
        self.drop_frames(now, |entry| entry.involves(interfaces))
    }

    /// Gives the data path back its frames from these interfaces or for them. Each goes on as its
    /// bytes, or is dropped if those were not kept.
    pub fn release_frames_of(
        &mut self,
        interfaces: &[InterfaceId],
        now: VirtualTime,
    ) -> Result<()> {
        self.drop_frames(now, |entry| {
            entry.involves(interfaces) && entry.bytes.is_none()
        })?;
        let entries = self.frames.values_mut();
        entries
            .filter(|entry| entry.involves(interfaces))
            .filter_map(|entry| entry.held.take())
            .try_for_each(|held| self.path.discard(held))
    }

    fn drop_frames(
        &mut self,
        now: VirtualTime,
        is_lost: impl Fn(&Entry<D::Held>) -> bool,
    ) -> Result<()> {
        for (_, entry) in self.frames.extract_if(.., |_, entry| is_lost(entry)) {
            for _ in 0..entry.copies {
                let (record, down) = (entry.record, accounts::Entry::Dropped(DropReason::Down));
                self.accounts.add(now.max(record.sent), record, down);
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
}

/// One copy has had its last fate here. The frame goes with its last copy.
fn end_copy<D: DataPath>(
    mut place: OccupiedEntry<FrameId, Entry<D::Held>>,
    path: &mut D,
) -> Result<()> {
    place.get_mut().copies -= 1;
    match place.get().copies {
        0 => place.remove().discard(path),
        _ => Ok(()),
    }
}

impl<Held> Entry<Held> {
    fn involves(&self, interfaces: &[InterfaceId]) -> bool {
        interfaces.contains(&self.record.from) || interfaces.contains(&self.record.to)
    }

    fn take_copy(
        &mut self,
        path: &impl DataPath<Held = Held>,
        alterations: Alterations,
    ) -> Option<Content<Held>> {
        if alterations != Alterations::default() {
            let mut bytes = self.bytes.as_ref()?.to_vec();
            alter(&mut bytes, alterations);
            return Some(Content::Bytes(bytes.into()));
        }
        let needed_again = self.held.as_ref().filter(|_| self.copies > 1);
        let held = needed_again
            .and_then(|held| path.share(held))
            .or_else(|| self.held.take());
        held.map(Content::Held)
            .or_else(|| self.bytes.clone().map(Content::Bytes))
    }

    fn discard(self, path: &mut impl DataPath<Held = Held>) -> Result<()> {
        match self.held {
            Some(held) => path.discard(held),
            None => Ok(()),
        }
    }
}
