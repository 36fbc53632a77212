//! What became of frames: the records and counts that a run or an emulation reports.

use std::collections::BTreeSet;

use nsx_abi::VirtualTime;
use serde::{Deserialize, Serialize};

use crate::interface::InterfaceId;
use crate::network::{DropReason, LinkSample};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct FrameRecord {
    pub from: InterfaceId,
    pub to: InterfaceId,
    pub bytes: u32,
    pub sent: VirtualTime,
    /// The receiver's clock when it got the frame, if it did.
    pub received: Option<VirtualTime>,
    /// Why it did not.
    pub dropped: Option<DropReason>,
    /// Whether it is one copy of a frame for every node.
    pub is_broadcast: bool,
    /// Whether it was delivered with a mark of congestion from a queue.
    pub is_marked: bool,
}

/// What the links have done to a frame's bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Alterations {
    /// A queue has set ECN's mark of congestion.
    pub is_marked: bool,
    /// A random number that picks the bit which a wire has flipped.
    pub corruption: Option<u32>,
}

impl FrameRecord {
    pub fn on_its_way(from: InterfaceId, to: InterfaceId, bytes: u32, sent: VirtualTime) -> Self {
        Self {
            from,
            to,
            bytes,
            sent,
            received: None,
            dropped: None,
            is_broadcast: false,
            is_marked: false,
        }
    }
}

/// What has happened on the network since the last report.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TrafficReport {
    /// In the order in which they met their fate.
    pub frames: Vec<FrameRecord>,
    /// For each interface, in time order.
    pub captures: Vec<Capture>,
    pub samples: Vec<LinkSample>,
}

/// A frame that an interface sent or received.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Capture {
    pub interface: InterfaceId,
    pub time: VirtualTime,
    /// Of the whole frame, of which `bytes` may be only the start.
    pub length: u32,
    #[serde(with = "serde_bytes")]
    pub bytes: Vec<u8>,
}

/// What is to be captured. The default is nothing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Capturing {
    pub interfaces: BTreeSet<InterfaceId>,
    /// Of each frame.
    pub max_bytes: u32,
}

/// Counted from time 0, a broadcast once per receiver. Every frame sent is delivered, in flight
/// or dropped. The field names are those of `summary.json`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FrameCounts {
    pub sent: u64,
    pub delivered: u64,
    pub in_flight: u64,
    /// Those of `sent` that a link made.
    pub duplicated: u64,
    pub late: u64,
    pub max_error_ns: u64,
    pub dropped: DropCounts,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DropCounts {
    pub loss: u64,
    pub queue: u64,
    pub no_path: u64,
    pub down: u64,
}

impl FrameCounts {
    /// Adds another rank's. A frame between two ranks is in flight on neither.
    pub fn add(&mut self, more: &Self) {
        let dropped = &mut self.dropped;
        for (sum, count) in [
            (&mut self.sent, more.sent),
            (&mut self.delivered, more.delivered),
            (&mut self.duplicated, more.duplicated),
            (&mut self.late, more.late),
            (&mut dropped.loss, more.dropped.loss),
            (&mut dropped.queue, more.dropped.queue),
            (&mut dropped.no_path, more.dropped.no_path),
            (&mut dropped.down, more.dropped.down),
        ] {
            *sum += count;
        }
        self.max_error_ns = self.max_error_ns.max(more.max_error_ns);
        // One rank's report may be older than another's.
        self.in_flight = self
            .sent
            .saturating_sub(self.delivered + self.dropped.total());
    }
}

impl DropCounts {
    pub fn total(self) -> u64 {
        self.loss + self.queue + self.no_path + self.down
    }
}
