//! Counts frames, and keeps what there is to report about them.

use vtsim_plan::{
    Capture, DropReason, FrameCounts, FrameRecord, InterfaceId, LinkSample, Span, TrafficReport,
    VirtualTime,
};

#[derive(Default)]
pub struct Ledger {
    pub counts: FrameCounts,
    report: TrafficReport,
    pub is_capturing: bool,
    /// A frame that reaches its receiver further than this from when it was due counts as late.
    tolerance: Span,
}

impl Ledger {
    pub fn new(tolerance: Span, is_capturing: bool) -> Self {
        Self {
            tolerance,
            is_capturing,
            ..Self::default()
        }
    }

    /// All that has happened since the last call.
    pub fn take_report(&mut self, samples: Vec<LinkSample>) -> TrafficReport {
        TrafficReport {
            samples,
            ..std::mem::take(&mut self.report)
        }
    }

    pub fn sent(&mut self) {
        self.counts.sent += 1;
        self.counts.in_flight += 1;
    }

    pub fn duplicated(&mut self) {
        self.counts.duplicated += 1;
        self.sent();
    }

    pub fn delivered(&mut self, record: FrameRecord, due: VirtualTime, received: VirtualTime) {
        let error = due.until(received).max(received.until(due));
        self.counts.in_flight -= 1;
        self.counts.delivered += 1;
        self.counts.late += u64::from(error > self.tolerance);
        self.counts.max_error_ns = self.counts.max_error_ns.max(error.as_nanos());
        self.report.frames.push(FrameRecord {
            received: Some(received),
            ..record
        });
    }

    pub fn dropped(&mut self, record: FrameRecord, reason: DropReason) {
        let dropped = &mut self.counts.dropped;
        *match reason {
            DropReason::Loss => &mut dropped.loss,
            DropReason::Queue => &mut dropped.queue,
            DropReason::NoPath => &mut dropped.no_path,
            DropReason::Down => &mut dropped.down,
        } += 1;
        self.counts.in_flight -= 1;
        self.report.frames.push(FrameRecord {
            dropped: Some(reason),
            ..record
        });
    }

    /// These were released to a node, but found no room there.
    pub fn overflowed(&mut self, frames: u64) {
        let frames = frames.min(self.counts.delivered);
        self.counts.delivered -= frames;
        self.counts.dropped.queue += frames;
    }

    pub fn capture(&mut self, interface: InterfaceId, time: VirtualTime, bytes: &[u8]) {
        if self.is_capturing {
            self.report.captures.push(Capture {
                interface,
                time,
                bytes: bytes.into(),
            });
        }
    }
}
