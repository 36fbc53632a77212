//! Enters what happens to frames in the ledger, in the order of virtual time.
//!
//! The daemon hears of sends late and decides fates early, by amounts that depend on when it runs.
//! So entries wait here until SYS-LVT has passed them, and their order is a matter of the frames
//! alone.

use std::rc::Rc;

use nsx_abi::{Span, VirtualTime};
use vtsim_netmodel::{DropReason, Ledger};
use vtsim_plan::FrameRecord;

/// A frame that reaches its receiver further than this from its due time is late.
const TOLERANCE: Span = Span::from_micros(1);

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

pub struct Accounts {
    ledger: Ledger,
    waiting: Vec<(VirtualTime, FrameRecord, Entry)>,
    /// Entries from this time on must still wait.
    known_until: VirtualTime,
    /// Those after this are never entered.
    pub end: VirtualTime,
}

impl Accounts {
    pub fn new(is_capturing: bool) -> Self {
        Self {
            ledger: Ledger::new(TOLERANCE, is_capturing),
            waiting: Vec::new(),
            known_until: VirtualTime::ZERO,
            end: VirtualTime::NEVER,
        }
    }

    pub fn add(&mut self, time: VirtualTime, record: FrameRecord, entry: Entry) {
        self.waiting.push((time, record, entry));
    }

    /// All that happened before `time` has been added.
    pub fn know_until(&mut self, time: VirtualTime) {
        self.known_until = time.max(self.known_until);
    }

    /// With every entry that need not wait.
    pub fn ledger(&mut self) -> &mut Ledger {
        self.waiting.sort_by_key(|(time, record, entry)| {
            (*time, record.sent, entry.order(), record.from, record.to)
        });
        let is_ready = |time| time < self.known_until && time <= self.end;
        let ready = self.waiting.partition_point(|(time, ..)| is_ready(*time));
        let ledger = &mut self.ledger;
        for (time, record, entry) in self.waiting.drain(..ready) {
            match entry {
                Entry::Sent(bytes) => {
                    ledger.sent();
                    if let Some(bytes) = bytes {
                        ledger.capture(record.from, time, &bytes);
                    }
                }
                Entry::Duplicated => ledger.duplicated(),
                Entry::Delivered(received, bytes) => {
                    ledger.delivered(record, time, received);
                    if let Some(bytes) = bytes {
                        ledger.capture(record.to, received, &bytes);
                    }
                }
                Entry::Dropped(reason) => ledger.dropped(record, reason),
                Entry::HandedOver => ledger.counts.in_flight -= 1,
            }
        }
        ledger
    }
}
