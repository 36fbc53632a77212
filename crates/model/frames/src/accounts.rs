//! Counts frames, and keeps their records and captures, in the order of virtual time.
//!
//! The engine hears of sends late and decides fates early, by amounts that depend on when it is
//! called. So entries wait here until every clock has passed them.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use vtsim_plan::{
    Capture, Capturing, DropReason, FrameCounts, FrameRecord, InterfaceId, Span, TrafficReport,
    VirtualTime,
};

/// How a frame comes to be in flight.
pub enum Start {
    /// With its bytes, for the one copy of a frame that is captured at the sender.
    Sent(Option<Rc<[u8]>>),
    Duplicated,
}

/// How it stops being so.
pub enum End {
    /// At this time by the receiver's clock.
    Delivered(VirtualTime, Option<Rc<[u8]>>),
    Dropped(DropReason),
    /// To another rank, which accounts for it from here on.
    HandedOver,
}

/// A port that its node has set down at some time.
#[derive(Default)]
struct Port {
    is_shut: bool,
    /// When it was opened or shut, later than the last entry.
    changes: VecDeque<(VirtualTime, bool)>,
}

impl Port {
    /// The times must not go back.
    fn is_shut_at(&mut self, time: VirtualTime) -> bool {
        while let Some((_, is_open)) = self.changes.pop_front_if(|(at, _)| *at < time) {
            self.is_shut = !is_open;
        }
        self.is_shut
    }
}

#[derive(Default)]
pub struct Ledger {
    pub counts: FrameCounts,
    /// What has been entered since it was last taken.
    pub report: TrafficReport,
    capturing: Capturing,
    tolerance: Span,
    ports: BTreeMap<InterfaceId, Port>,
}

pub struct Accounts {
    ledger: Ledger,
    /// These two wait apart, because each comes nearly in order and so is quick to sort.
    starts: Vec<(VirtualTime, InterfaceId, Start)>,
    ends: Vec<(VirtualTime, FrameRecord, End)>,
    /// Entries from this time on must still wait.
    known_until: VirtualTime,
    /// Entries after this time are never entered.
    pub end: VirtualTime,
}

impl Accounts {
    pub fn new(tolerance: Span, capturing: Capturing) -> Self {
        Self {
            ledger: Ledger {
                tolerance,
                capturing,
                ..Ledger::default()
            },
            starts: Vec::new(),
            ends: Vec::new(),
            known_until: VirtualTime::ZERO,
            end: VirtualTime::NEVER,
        }
    }

    /// A caller in real time hears of nothing late, so its entries need no sorting.
    fn must_wait(&self, time: VirtualTime) -> bool {
        self.known_until != VirtualTime::NEVER || time > self.end
    }

    pub fn add_start(&mut self, time: VirtualTime, from: InterfaceId, start: Start) {
        match self.must_wait(time) {
            true => self.starts.push((time, from, start)),
            false => self.ledger.enter_start(time, from, start),
        }
    }

    pub fn add_end(&mut self, time: VirtualTime, record: FrameRecord, end: End) {
        match self.must_wait(time) {
            true => self.ends.push((time, record, end)),
            false => self.ledger.enter_end(time, record, end),
        }
    }

    /// A port's changes must come in the order of their times.
    pub fn add_port_change(&mut self, time: VirtualTime, id: InterfaceId, is_open: bool) {
        let port = self.ledger.ports.entry(id).or_default();
        port.changes.push_back((time, is_open));
    }

    /// All that happened before `time` has been added.
    pub fn know_until(&mut self, time: VirtualTime) {
        self.known_until = time.max(self.known_until);
    }

    /// The ledger, with every entry that need not wait.
    pub fn ledger(&mut self) -> &mut Ledger {
        let is_ready = |time| time < self.known_until && time <= self.end;
        let captured = self.ledger.report.captures.len();
        // A frame must be counted in before it is counted out.
        self.starts.sort_by_key(|(time, from, _)| (*time, *from));
        let ready = self.starts.partition_point(|(time, ..)| is_ready(*time));
        for (time, from, start) in self.starts.drain(..ready) {
            self.ledger.enter_start(time, from, start);
        }
        self.ends
            .sort_by_key(|(time, record, _)| (*time, record.sent, record.from, record.to));
        let ready = self.ends.partition_point(|(time, ..)| is_ready(*time));
        for (time, record, end) in self.ends.drain(..ready) {
            self.ledger.enter_end(time, record, end);
        }
        self.ledger.report.captures[captured..].sort_by_key(|capture| capture.time);
        &mut self.ledger
    }
}

impl Ledger {
    fn enter_start(&mut self, time: VirtualTime, from: InterfaceId, start: Start) {
        match start {
            Start::Sent(bytes) => {
                self.counts.sent += 1;
                self.counts.in_flight += 1;
                self.capture(from, time, bytes.as_deref());
            }
            Start::Duplicated => self.count_duplicates(1),
        }
    }

    fn enter_end(&mut self, time: VirtualTime, mut record: FrameRecord, end: End) {
        let (counts, port) = (&mut self.counts, self.ports.get_mut(&record.to));
        let is_shut = port.is_some_and(|port| port.is_shut_at(time));
        match end {
            End::Delivered(..) if is_shut => {
                self.enter_end(time, record, End::Dropped(DropReason::Down));
            }
            End::Delivered(received, bytes) => {
                let error = time.until(received).max(received.until(time));
                counts.in_flight -= 1;
                counts.delivered += 1;
                counts.late += u64::from(error > self.tolerance);
                counts.max_error_ns = counts.max_error_ns.max(error.as_nanos());
                record.received = Some(received);
                self.report.frames.push(record);
                self.capture(record.to, received, bytes.as_deref());
            }
            End::Dropped(reason) => {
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
            End::HandedOver => counts.in_flight -= 1,
        }
    }

    pub fn count_duplicates(&mut self, frames: u64) {
        self.counts.duplicated += frames;
        self.counts.sent += frames;
        self.counts.in_flight += frames;
    }

    pub fn capture(&mut self, interface: InterfaceId, time: VirtualTime, bytes: Option<&[u8]>) {
        if let Some(bytes) = bytes.filter(|_| self.capturing.interfaces.contains(&interface)) {
            self.report.captures.push(Capture {
                interface,
                time,
                length: bytes.len().try_into().unwrap_or(u32::MAX),
                bytes: bytes[..bytes.len().min(self.capturing.max_bytes as usize)].into(),
            });
        }
    }
}
