//! Counts frames, and keeps their records and captures, in the order of virtual time.
//!
//! The engine hears of sends late and decides fates early, by amounts that depend on when it is
//! called. So entries wait here until every clock has passed them.

use std::rc::Rc;

use vtsim_plan::{
    Capture, DropReason, FrameCounts, FrameRecord, InterfaceId, Span, TrafficReport, VirtualTime,
};

pub enum Entry {
    /// With its bytes, for the one copy of a frame that is captured at the sender.
    Sent(Option<Rc<[u8]>>),
    Duplicated,
    /// At this time by the receiver's clock.
    Delivered(VirtualTime, Option<Rc<[u8]>>),
    Dropped(DropReason),
    /// To another rank, which accounts for it from here on.
    HandedOver,
}

impl Entry {
    /// At one time, a frame must be counted in before it is counted out.
    fn order(&self) -> u8 {
        match self {
            Self::Sent(_) => 0,
            Self::Duplicated => 1,
            Self::Delivered(..) | Self::Dropped(_) | Self::HandedOver => 2,
        }
    }
}

#[derive(Default)]
pub struct Ledger {
    pub counts: FrameCounts,
    /// What has been entered since it was last taken.
    pub report: TrafficReport,
    is_capturing: bool,
    tolerance: Span,
}

pub struct Accounts {
    ledger: Ledger,
    waiting: Vec<(VirtualTime, FrameRecord, Entry)>,
    /// Entries from this time on must still wait.
    known_until: VirtualTime,
    /// Entries after this time are never entered.
    pub end: VirtualTime,
}

impl Accounts {
    pub fn new(tolerance: Span, is_capturing: bool) -> Self {
        Self {
            ledger: Ledger {
                tolerance,
                is_capturing,
                ..Ledger::default()
            },
            waiting: Vec::new(),
            known_until: VirtualTime::ZERO,
            end: VirtualTime::NEVER,
        }
    }

    pub fn add(&mut self, time: VirtualTime, record: FrameRecord, entry: Entry) {
        // A caller in real time hears of nothing late, so its entries need no sorting.
        if self.known_until == VirtualTime::NEVER && time <= self.end {
            self.ledger.enter(time, record, entry);
        } else {
            self.waiting.push((time, record, entry));
        }
    }

    /// All that happened before `time` has been added.
    pub fn know_until(&mut self, time: VirtualTime) {
        self.known_until = time.max(self.known_until);
    }

    /// The ledger, with every entry that need not wait.
    pub fn ledger(&mut self) -> &mut Ledger {
        self.waiting.sort_by_key(|(time, record, entry)| {
            (*time, record.sent, entry.order(), record.from, record.to)
        });
        let is_ready = |time| time < self.known_until && time <= self.end;
        let ready = self.waiting.partition_point(|(time, ..)| is_ready(*time));
        for (time, record, entry) in self.waiting.drain(..ready) {
            self.ledger.enter(time, record, entry);
        }
        &mut self.ledger
    }
}

impl Ledger {
    fn enter(&mut self, time: VirtualTime, mut record: FrameRecord, entry: Entry) {
        let counts = &mut self.counts;
        match entry {
            Entry::Sent(bytes) => {
                counts.sent += 1;
                counts.in_flight += 1;
                self.capture(record.from, time, bytes.as_deref());
            }
            Entry::Duplicated => self.count_duplicates(1),
            Entry::Delivered(received, bytes) => {
                let error = time.until(received).max(received.until(time));
                counts.in_flight -= 1;
                counts.delivered += 1;
                counts.late += u64::from(error > self.tolerance);
                counts.max_error_ns = counts.max_error_ns.max(error.as_nanos());
                record.received = Some(received);
                self.report.frames.push(record);
                self.capture(record.to, received, bytes.as_deref());
            }
            Entry::Dropped(reason) => {
                *match reason {
                    DropReason::Loss | DropReason::Collision => &mut counts.dropped.loss,
                    DropReason::Queue => &mut counts.dropped.queue,
                    DropReason::NoPath => &mut counts.dropped.no_path,
                    DropReason::Down => &mut counts.dropped.down,
                } += 1;
                counts.in_flight -= 1;
                record.dropped = Some(reason);
                self.report.frames.push(record);
            }
            Entry::HandedOver => counts.in_flight -= 1,
        }
    }

    pub fn count_duplicates(&mut self, frames: u64) {
        self.counts.duplicated += frames;
        self.counts.sent += frames;
        self.counts.in_flight += frames;
    }

    pub fn capture(&mut self, interface: InterfaceId, time: VirtualTime, bytes: Option<&[u8]>) {
        if let Some(bytes) = bytes.filter(|_| self.is_capturing).map(Vec::from) {
            self.report.captures.push(Capture {
                interface,
                time,
                bytes,
            });
        }
    }
}
