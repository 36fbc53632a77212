//! Fates waiting for their time.
//!
//! `deliveries` holds the time of every `Deliver` in `fates` and nothing else. Fates leave in time
//! order, so a delivery that leaves is also the earliest one for its receiver.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use vtsim_plan::{NodeId, VirtualTime};

use crate::Fate;

/// Compared field by field, so `serial` only ever orders the frames of one sender.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Turn {
    time: VirtualTime,
    sender: NodeId,
    serial: u64,
}

#[derive(Debug)]
pub struct Agenda {
    fates: BTreeMap<Turn, Fate>,
    /// Indexed by receiver.
    deliveries: Vec<BinaryHeap<Reverse<VirtualTime>>>,
    next_serial: u64,
}

impl Agenda {
    pub fn new(nodes: usize) -> Self {
        Self {
            fates: BTreeMap::new(),
            deliveries: vec![BinaryHeap::new(); nodes],
            next_serial: 0,
        }
    }

    pub fn push(&mut self, time: VirtualTime, fate: Fate) {
        let sender = match fate {
            Fate::Deliver { frame, .. } => {
                self.deliveries[frame.to.index()].push(Reverse(time));
                frame.from
            }
            Fate::Drop { frame, .. } => frame.from,
        };
        let turn = Turn {
            time,
            sender,
            serial: self.next_serial,
        };
        self.next_serial += 1;
        self.fates.insert(turn, fate);
    }

    pub fn pop(&mut self, now: VirtualTime) -> Option<Fate> {
        let first = self.fates.first_entry()?;
        if first.key().time > now {
            return None;
        }
        let fate = first.remove();
        if let Fate::Deliver { frame, .. } = fate {
            self.deliveries[frame.to.index()].pop();
        }
        Some(fate)
    }

    pub fn next_time(&self) -> Option<VirtualTime> {
        self.fates.keys().next().map(|turn| turn.time)
    }

    pub fn next_delivery(&self, to: NodeId) -> Option<VirtualTime> {
        let Reverse(time) = self.deliveries.get(to.index())?.peek()?;
        Some(*time)
    }

    pub fn len(&self) -> usize {
        self.fates.len()
    }
}
