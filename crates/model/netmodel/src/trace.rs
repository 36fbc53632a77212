//! A Mahimahi trace: the milliseconds at which 1,500 bytes may leave, repeated for ever.

use vtsim_plan::{OPPORTUNITY_BYTES, Span, VirtualTime};

const NANOS_PER_MILLI: u64 = 1_000_000;

/// Its opportunities are numbered from 0, across its repeats.
#[derive(Clone, Copy)]
pub struct Trace<'a>(pub &'a [u32]);

impl Trace<'_> {
    fn period_ms(self) -> u64 {
        self.0.last().map_or(1, |&last| u64::from(last))
    }

    pub fn time_of(self, opportunity: u64) -> VirtualTime {
        let count = self.0.len() as u64;
        let within = usize::try_from(opportunity % count).map_or(0, |index| self.0[index]);
        let millis = opportunity / count * self.period_ms() + u64::from(within);
        VirtualTime::ZERO + Span::from_millis(millis)
    }

    /// The first opportunity that is not before `time`.
    pub fn first_from(self, time: VirtualTime) -> u64 {
        let (wanted, period) = (time.as_nanos().div_ceil(NANOS_PER_MILLI), self.period_ms());
        let repeat = wanted.saturating_sub(1) / period;
        let is_past = |&at: &u32| repeat * period + u64::from(at) < wanted;
        repeat * self.0.len() as u64 + self.0.partition_point(is_past) as u64
    }

    /// When `bytes` that begin at `start` have left, if each millisecond's opportunities are spread
    /// evenly over it.
    pub fn end_of_even_flow(self, bytes: u32, start: VirtualTime) -> VirtualTime {
        let into_milli = start.as_nanos() % NANOS_PER_MILLI;
        let milli = VirtualTime::from_nanos(start.as_nanos() - into_milli);
        let (before, within) = self.bytes_around(milli);
        let last_byte = before + within * into_milli / NANOS_PER_MILLI + u64::from(bytes.max(1));
        let last_milli = self.time_of((last_byte - 1) / u64::from(OPPORTUNITY_BYTES));
        let (before, within) = self.bytes_around(last_milli);
        last_milli + Span::from_nanos(((last_byte - before) * NANOS_PER_MILLI).div_ceil(within))
    }

    /// How many bytes may leave before that millisecond, and how many in it.
    fn bytes_around(self, milli: VirtualTime) -> (u64, u64) {
        let [before, after] = [milli, milli + Span::from_millis(1)]
            .map(|time| self.first_from(time) * u64::from(OPPORTUNITY_BYTES));
        (before, after - before)
    }
}
