//! The queue before a transmitter: first in, first out, with a limit and optionally CoDel.
//!
//! CoDel follows RFC 8289, section 5, with its default target and interval. It only ever drops:
//! there is no ECN marking.

use std::collections::VecDeque;

use vtsim_plan::{Aqm, QueueLimit, Span, VirtualTime};

const TARGET: Span = Span::from_millis(5);
const INTERVAL: Span = Span::from_millis(100);
const MAX_FRAME_BYTES: u64 = 1514;

#[derive(Clone, Copy)]
struct Entry {
    packet: usize,
    bytes: u32,
    since: VirtualTime,
}

#[derive(Default)]
pub struct Queue {
    entries: VecDeque<Entry>,
    bytes: u64,
    /// When the delay will have been above the target for a whole interval.
    above_until: Option<VirtualTime>,
    is_dropping: bool,
    drop_next: VirtualTime,
    count: u64,
    last_count: u64,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn has_room(&self, limit: QueueLimit, bytes: u32) -> bool {
        match limit {
            QueueLimit::Frames(frames) => (self.len() as u64) < frames,
            QueueLimit::Bytes(limit) => self.bytes + u64::from(bytes) <= limit,
        }
    }

    pub fn push(&mut self, packet: usize, bytes: u32, since: VirtualTime) {
        self.bytes += u64::from(bytes);
        self.entries.push_back(Entry {
            packet,
            bytes,
            since,
        });
    }

    /// The next packet to send. Those that the policy drops first go to `dropped`.
    pub fn pop(&mut self, aqm: Aqm, now: VirtualTime, dropped: &mut Vec<usize>) -> Option<usize> {
        let (mut packet, mut may_drop) = self.pop_and_judge(now)?;
        if aqm == Aqm::DropTail {
            self.is_dropping = false;
        } else if self.is_dropping {
            while may_drop && now >= self.drop_next {
                dropped.push(packet);
                self.count += 1;
                (packet, may_drop) = self.pop_and_judge(now)?;
                if may_drop {
                    self.drop_next += self.drop_spacing();
                }
            }
            self.is_dropping = may_drop;
        } else if may_drop {
            dropped.push(packet);
            // Soon after the last dropping, start from about the rate that worked then.
            let recent = self.count - self.last_count;
            let is_soon = self.drop_next.until(now).as_nanos() < 16 * INTERVAL.as_nanos();
            self.count = if recent > 1 && is_soon { recent } else { 1 };
            self.last_count = self.count;
            self.drop_next = now + self.drop_spacing();
            self.is_dropping = true;
            (packet, _) = self.pop_and_judge(now)?;
        }
        Some(packet)
    }

    /// Also says whether the delay has been too high for too long. It never is for the last frame.
    fn pop_and_judge(&mut self, now: VirtualTime) -> Option<(usize, bool)> {
        let entry = self.entries.pop_front()?;
        self.bytes -= u64::from(entry.bytes);
        if entry.since.until(now) < TARGET || self.bytes <= MAX_FRAME_BYTES {
            self.above_until = None;
            return Some((entry.packet, false));
        }
        Some((
            entry.packet,
            now >= *self.above_until.get_or_insert(now + INTERVAL),
        ))
    }

    /// The interval over the square root of the count.
    fn drop_spacing(&self) -> Span {
        Span::from_nanos((INTERVAL.as_nanos().pow(2) / self.count).isqrt())
    }

    pub fn clear(&mut self) -> Vec<usize> {
        std::mem::take(self)
            .entries
            .iter()
            .map(|entry| entry.packet)
            .collect()
    }
}
