//! How long a frame takes to leave: at a fixed rate, or by a Mahimahi trace.

use vtsim_plan::{Capacity, ETHERNET_HEADER_BYTES, OPPORTUNITY_BYTES, VirtualTime};

use crate::trace::Trace;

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
                self.follow(
                    Trace(millis),
                    bytes.saturating_sub(ETHERNET_HEADER_BYTES),
                    now,
                )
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
    fn follow(&mut self, trace: Trace, bytes: u32, now: VirtualTime) -> VirtualTime {
        if trace.time_of(self.opportunity) < now {
            self.opportunity = trace.first_from(now);
            self.used_bytes = 0;
        }
        let last_byte = self.used_bytes + bytes.max(1) - 1;
        self.opportunity += u64::from(last_byte / OPPORTUNITY_BYTES);
        self.used_bytes = last_byte % OPPORTUNITY_BYTES + 1;
        trace.time_of(self.opportunity)
    }
}
