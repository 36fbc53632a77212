//! How long a frame takes to leave: at a fixed rate, or by a Mahimahi trace.

use vtsim_plan::{Capacity, ETHERNET_HEADER_BYTES, Span, VirtualTime};

const OPPORTUNITY_BYTES: u32 = 1500;
const NANOS_PER_MILLI: u64 = 1_000_000;

#[derive(Default)]
pub struct Transmitter {
    pub busy_until: VirtualTime,
    /// The trace's current opportunity, counted across its repeats, and how much of it is gone.
    opportunity: u64,
    used_bytes: u32,
}

impl Transmitter {
    /// Returns when the frame's last bit has left.
    pub fn send(&mut self, capacity: &Capacity, bytes: u32, now: VirtualTime) -> VirtualTime {
        self.busy_until = match capacity {
            Capacity::Unlimited => now,
            Capacity::Rate(rate) => now + rate.time_for(bytes),
            Capacity::Trace(millis) => {
                // A trace counts the bytes of IP packets.
                self.follow(millis, bytes.saturating_sub(ETHERNET_HEADER_BYTES), now)
            }
        };
        self.busy_until
    }

    /// For a frame whose last bit comes in at `now`: it was being received while it was being sent,
    /// so it takes time only if another was in the way.
    pub fn receive(&mut self, capacity: &Capacity, bytes: u32, now: VirtualTime) -> VirtualTime {
        let Capacity::Rate(rate) = capacity else {
            return self.send(capacity, bytes, now);
        };
        self.busy_until = now.max(self.busy_until + rate.time_for(bytes));
        self.busy_until
    }

    pub fn forget_trace(&mut self) {
        self.opportunity = 0;
        self.used_bytes = 0;
    }

    /// Frames share an opportunity or span several. One that finds no frame waiting is lost.
    fn follow(&mut self, millis: &[u32], bytes: u32, now: VirtualTime) -> VirtualTime {
        let count = millis.len() as u64;
        let period = millis.last().map_or(1, |&last| u64::from(last));
        let time_of = |opportunity: u64| {
            let within = usize::try_from(opportunity % count).map_or(0, |index| millis[index]);
            VirtualTime::ZERO + Span::from_millis(opportunity / count * period + u64::from(within))
        };
        if time_of(self.opportunity) < now {
            let wanted = now.as_nanos().div_ceil(NANOS_PER_MILLI);
            let repeat = (wanted - 1) / period;
            let skipped = millis.partition_point(|&at| repeat * period + u64::from(at) < wanted);
            self.opportunity = repeat * count + skipped as u64;
            self.used_bytes = 0;
        }
        let last_byte = self.used_bytes + bytes.max(1) - 1;
        self.opportunity += u64::from(last_byte / OPPORTUNITY_BYTES);
        self.used_bytes = last_byte % OPPORTUNITY_BYTES + 1;
        time_of(self.opportunity)
    }
}
