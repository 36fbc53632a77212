//! The queue before a transmitter, with its limit and its active queue management.
//!
//! RED and step marking judge a packet as it comes, and CoDel as it leaves. FQ-CoDel (RFC 8290)
//! serves many flows' queues in turn. Every other policy is the same with one flow.

mod codel;
mod entry;
mod red;

use std::collections::{BTreeMap, VecDeque};

use vtsim_plan::{Aqm, FULL_FRAME_BYTES, LinkSettings, QueueLimit, Span, VirtualTime};

use crate::random::Stream;
use codel::FlowQueue;
pub use entry::Entry;
use red::Red;

const FLOWS: u16 = 1024;
/// What a flow may send in one turn.
const QUANTUM_BYTES: i64 = FULL_FRAME_BYTES as i64;
/// The DCTCP paper's choice for a gigabit.
const DEFAULT_STEP: QueueLimit = QueueLimit::Frames(20);

#[derive(Default)]
struct Flow {
    queue: FlowQueue,
    /// The bytes that are left of its turn. None while it is in neither list.
    credit: Option<i64>,
}

#[derive(Default)]
pub struct Queue {
    flows: BTreeMap<u16, Flow>,
    /// Those that have just begun to send go first.
    new_flows: VecDeque<u16>,
    old_flows: VecDeque<u16>,
    frames: usize,
    bytes: u64,
    red: Red,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.frames
    }

    pub fn is_empty(&self) -> bool {
        self.frames == 0
    }

    /// Whether the policy signals congestion to a packet that comes now, after the link has been
    /// `idle` for so long. It must be asked about every packet.
    pub fn signals_on_arrival(
        &mut self,
        settings: &LinkSettings,
        idle: Span,
        random: &mut Stream,
    ) -> bool {
        match settings.aqm {
            Aqm::Step => self.length_in(settings.threshold.unwrap_or(DEFAULT_STEP)) >= 1.0,
            Aqm::Red => {
                let threshold = settings
                    .threshold
                    .unwrap_or(red::default_threshold(settings.queue));
                self.red
                    .signals(self.length_in(threshold), idle, settings, random)
            }
            Aqm::DropTail | Aqm::CoDel | Aqm::FqCoDel => false,
        }
    }

    fn length_in(&self, unit: QueueLimit) -> f64 {
        match unit {
            QueueLimit::Frames(frames) => self.frames as f64 / frames as f64,
            QueueLimit::Bytes(bytes) => self.bytes as f64 / bytes as f64,
        }
    }

    fn has_room(&self, limit: QueueLimit, bytes: u32) -> bool {
        match limit {
            QueueLimit::Frames(frames) => (self.frames as u64) < frames,
            QueueLimit::Bytes(limit) => self.bytes + u64::from(bytes) <= limit,
        }
    }

    /// Returns whether there was room. FQ-CoDel makes it: the first packets of the longest flow go
    /// to `dropped`.
    pub fn push(
        &mut self,
        entry: Entry,
        settings: &LinkSettings,
        dropped: &mut Vec<Entry>,
    ) -> bool {
        let is_fair = settings.aqm == Aqm::FqCoDel;
        while !self.has_room(settings.queue, entry.bytes) {
            let longest = self
                .flows
                .values_mut()
                .filter(|_| is_fair)
                .max_by_key(|flow| flow.queue.bytes);
            let Some(first) = longest.and_then(|flow| flow.queue.pop()) else {
                return false;
            };
            self.count_out(&first);
            dropped.push(first);
        }
        let key = if is_fair {
            entry.headers.flow % FLOWS
        } else {
            0
        };
        let flow = self.flows.entry(key).or_default();
        flow.queue.push(entry);
        flow.credit.get_or_insert_with(|| {
            self.new_flows.push_back(key);
            QUANTUM_BYTES
        });
        self.frames += 1;
        self.bytes += u64::from(entry.bytes);
        true
    }

    /// The next packet to send, and whether to mark it. Those that the policy drops first go to
    /// `dropped`, which must be empty.
    pub fn pop(
        &mut self,
        settings: &LinkSettings,
        now: VirtualTime,
        dropped: &mut Vec<Entry>,
    ) -> Option<(Entry, bool)> {
        let next = self.next_in_turn(|queue| match settings.aqm {
            Aqm::CoDel | Aqm::FqCoDel => queue.pop_by_codel(settings, now, dropped),
            Aqm::DropTail | Aqm::Red | Aqm::Step => Some((queue.pop()?, false)),
        });
        for entry in dropped.iter().chain(next.iter().map(|(entry, _)| entry)) {
            self.count_out(entry);
        }
        next
    }

    /// Deficit round robin, as in RFC 8290, section 4.2.
    fn next_in_turn(
        &mut self,
        mut take: impl FnMut(&mut FlowQueue) -> Option<(Entry, bool)>,
    ) -> Option<(Entry, bool)> {
        loop {
            let is_new = !self.new_flows.is_empty();
            let list = if is_new {
                &mut self.new_flows
            } else {
                &mut self.old_flows
            };
            let key = *list.front()?;
            let flow = self.flows.get_mut(&key)?;
            let credit = flow.credit.as_mut()?;
            if *credit <= 0 {
                *credit += QUANTUM_BYTES;
            } else if let Some((entry, is_marked)) = take(&mut flow.queue) {
                *credit -= i64::from(entry.bytes);
                return Some((entry, is_marked));
            } else if !is_new {
                flow.credit = None;
            }
            list.pop_front();
            if flow.credit.is_some() {
                self.old_flows.push_back(key);
            }
        }
    }

    fn count_out(&mut self, entry: &Entry) {
        self.frames -= 1;
        self.bytes -= u64::from(entry.bytes);
    }

    pub fn clear(&mut self) -> Vec<Entry> {
        let flows = std::mem::take(self).flows.into_values();
        flows.flat_map(|flow| flow.queue.entries).collect()
    }
}
