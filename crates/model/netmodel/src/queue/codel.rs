//! A first-in, first-out queue that may be kept short by CoDel, as in RFC 8289, section 5.

use std::collections::VecDeque;

use vtsim_plan::{FULL_FRAME_BYTES, LinkSettings, Span, VirtualTime};

use super::entry::Entry;

#[derive(Default)]
pub struct FlowQueue {
    pub entries: VecDeque<Entry>,
    pub bytes: u64,
    /// When the delay will have been above the target for a whole interval.
    above_until: Option<VirtualTime>,
    is_dropping: bool,
    drop_next: VirtualTime,
    count: u64,
    last_count: u64,
}

impl FlowQueue {
    pub fn push(&mut self, entry: Entry) {
        self.bytes += u64::from(entry.bytes);
        self.entries.push_back(entry);
    }

    pub fn pop(&mut self) -> Option<Entry> {
        let entry = self.entries.pop_front()?;
        self.bytes -= u64::from(entry.bytes);
        Some(entry)
    }

    /// The next packet to send, and whether to mark it. Those that go before it go to `dropped`.
    pub fn pop_by_codel(
        &mut self,
        settings: &LinkSettings,
        now: VirtualTime,
        dropped: &mut Vec<Entry>,
    ) -> Option<(Entry, bool)> {
        let (mut entry, mut may_drop) = self.pop_and_judge(settings, now)?;
        if self.is_dropping {
            while may_drop && now >= self.drop_next {
                self.count += 1;
                if entry.takes_mark(settings) {
                    self.drop_next += self.drop_spacing(settings);
                    return Some((entry, true));
                }
                dropped.push(entry);
                (entry, may_drop) = self.pop_and_judge(settings, now)?;
                if may_drop {
                    self.drop_next += self.drop_spacing(settings);
                }
            }
            self.is_dropping = may_drop;
        } else if may_drop {
            // Soon after the last dropping, start from about the rate that worked then.
            let recent = self.count - self.last_count;
            let is_soon = self.drop_next.until(now).as_nanos() < 16 * settings.interval.as_nanos();
            self.count = if recent > 1 && is_soon { recent } else { 1 };
            self.last_count = self.count;
            self.drop_next = now + self.drop_spacing(settings);
            self.is_dropping = true;
            if entry.takes_mark(settings) {
                return Some((entry, true));
            }
            dropped.push(entry);
            (entry, _) = self.pop_and_judge(settings, now)?;
        }
        Some((entry, false))
    }

    /// Also says whether the delay has been too high for too long. It never is for the last frame.
    fn pop_and_judge(
        &mut self,
        settings: &LinkSettings,
        now: VirtualTime,
    ) -> Option<(Entry, bool)> {
        let entry = self.pop()?;
        if entry.since.until(now) < settings.target || self.bytes <= FULL_FRAME_BYTES.into() {
            self.above_until = None;
            return Some((entry, false));
        }
        let above_until = *self.above_until.get_or_insert(now + settings.interval);
        Some((entry, now >= above_until))
    }

    /// The interval over the square root of the count.
    fn drop_spacing(&self, settings: &LinkSettings) -> Span {
        let square = u128::from(settings.interval.as_nanos()).pow(2) / u128::from(self.count);
        u64::try_from(square.isqrt()).map_or(settings.interval, Span::from_nanos)
    }
}
