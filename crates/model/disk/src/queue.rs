//! When a disk completes its requests.
//!
//! Transfers take turns at the disk's rate. Each request completes one latency after its transfer, so
//! the latencies of several overlap, and requests complete in the order in which they came.

use std::collections::VecDeque;

use vtsim_plan::{BitRate, Disk, Span, VirtualTime};

pub struct Queue<Request> {
    latency: Span,
    bandwidth: Option<BitRate>,
    /// The end of the last transfer.
    busy_until: VirtualTime,
    waiting: VecDeque<(VirtualTime, Request)>,
}

impl<Request> Queue<Request> {
    pub fn new(disk: &Disk) -> Self {
        Self {
            latency: disk.latency,
            bandwidth: disk.bandwidth,
            busy_until: VirtualTime::ZERO,
            waiting: VecDeque::new(),
        }
    }

    pub fn submit(&mut self, request: Request, bytes: u32, at: VirtualTime) {
        let nanos = self.bandwidth.map_or(0, |BitRate(rate)| {
            (u128::from(bytes) * 8_000_000_000).div_ceil(rate.get().into())
        });
        self.busy_until =
            self.busy_until.max(at) + Span::from_nanos(nanos.try_into().unwrap_or(u64::MAX));
        self.waiting
            .push_back((self.busy_until + self.latency, request));
    }

    pub fn next_due(&self) -> VirtualTime {
        let first = self.waiting.front();
        first.map_or(VirtualTime::NEVER, |(due, _)| *due)
    }

    /// The first request, if it has completed by `now`.
    pub fn pop(&mut self, now: VirtualTime) -> Option<Request> {
        Some(self.waiting.pop_front_if(|(due, _)| *due <= now)?.1)
    }

    /// The power has gone.
    pub fn clear(&mut self) {
        self.waiting.clear();
        self.busy_until = VirtualTime::ZERO;
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    const LATENCY: Span = Span::from_nanos(100_000);

    /// A byte takes 2 ns.
    fn queue() -> Queue<(VirtualTime, u32)> {
        Queue::new(&Disk {
            latency: LATENCY,
            bandwidth: Some(BitRate(4_000_000_000.try_into().unwrap())),
            ..Disk::default()
        })
    }

    #[test]
    fn transfers_take_turns_and_latencies_overlap() {
        let mut random = ChaCha8Rng::seed_from_u64(1);
        let (mut queue, mut now) = (queue(), VirtualTime::ZERO);
        for _ in 0..1000 {
            now += Span::from_nanos(random.random_range(0..150_000));
            let bytes = random.random_range(0..16) * 4096;
            queue.submit((now, bytes), bytes, now);
        }
        let (mut last, mut waited, mut alone) = (VirtualTime::ZERO, 0, 0);
        while queue.next_due() != VirtualTime::NEVER {
            let due = queue.next_due();
            assert_eq!(queue.pop(VirtualTime::from_nanos(due.as_nanos() - 1)), None);
            let (at, bytes) = queue.pop(due).unwrap();
            let transfer = Span::from_nanos(2 * u64::from(bytes));
            match due == at + transfer + LATENCY {
                true => alone += 1,
                false => waited += 1,
            }
            assert_eq!(due, last.max(at + LATENCY) + transfer);
            last = due;
        }
        assert!(waited > 100 && alone > 100 && waited + alone == 1000);
    }
}
