//! When a node wrote each piece of its output. Its TSC counts the timeline's nanoseconds.

use nsx_abi::{Span, VirtualTime};

#[derive(Default)]
pub struct OutputTimes {
    /// What the TSC read when the node last joined, and when that was.
    zero_tsc: u64,
    joined: VirtualTime,
    latest: VirtualTime,
}

impl OutputTimes {
    pub fn expect_join(&mut self, zero_tsc: u64) {
        self.zero_tsc = zero_tsc;
    }

    pub fn join(&mut self, now: VirtualTime) {
        self.joined = now;
    }

    /// The node may have forged `tsc`. Whatever it is, the times keep their order, and none is
    /// after `stamp`, when the node passed the piece on.
    pub fn next(&mut self, tsc: Option<u64>, stamp: VirtualTime) -> VirtualTime {
        let since_join = |tsc: u64| Span::from_nanos(tsc.saturating_sub(self.zero_tsc));
        let written = tsc.map_or(stamp, |tsc| stamp.min(self.joined + since_join(tsc)));
        self.latest = self.latest.max(written);
        self.latest
    }
}
