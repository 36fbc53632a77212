//! `--pace`: keeps virtual time from running ahead of the wall clock.

use std::thread::sleep;
use std::time::{Duration, Instant};

use vtsim_plan::{Span, VirtualTime};

/// The real time that one grant covers, and so how far ahead a paced run may be.
const STEP: Duration = Duration::from_millis(20);
/// A run that has fallen behind hurries to make up this much real time, and no more.
const MAX_CATCH_UP: Duration = Duration::from_millis(200);

pub struct Pace {
    /// Virtual seconds for each real one.
    factor: f64,
    /// The last window's end, and when that was due.
    last: Option<(VirtualTime, Instant)>,
    /// Up to here the clocks go as fast as they can.
    unpaced_until: VirtualTime,
}

impl Pace {
    pub fn new(factor: f64) -> Self {
        Self {
            factor,
            last: None,
            unpaced_until: VirtualTime::ZERO,
        }
    }

    /// For a run that has gone back, and is to be paced only from this `time` on.
    pub fn hurry_to(&mut self, time: VirtualTime) {
        (self.last, self.unpaced_until) = (None, time);
    }

    /// Sleeps until `time` is due. Returns how far the next grant may go.
    pub fn wait_for(&mut self, time: VirtualTime) -> VirtualTime {
        if time < self.unpaced_until {
            return self.unpaced_until;
        }
        let due = self.due(time, Instant::now());
        sleep(due.saturating_duration_since(Instant::now()));
        self.pass(time, due, Instant::now())
    }

    /// The first window's end is due at once, and each later one counts from the one before.
    fn due(&self, time: VirtualTime, now: Instant) -> Instant {
        let Some((last_time, last_due)) = self.last else {
            return now;
        };
        last_due + Duration::from_nanos(last_time.until(time).as_nanos()).div_f64(self.factor)
    }

    /// Notes that the run goes on from `time`. Returns how far it may go.
    fn pass(&mut self, time: VirtualTime, due: Instant, now: Instant) -> VirtualTime {
        let behind = now.saturating_duration_since(due);
        self.last = Some((time, due + behind.saturating_sub(MAX_CATCH_UP)));
        let step_ns = STEP.mul_f64(self.factor).as_nanos();
        time + Span::from_nanos(step_ns.try_into().unwrap_or(u64::MAX))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> VirtualTime {
        VirtualTime::ZERO + Span::from_millis(millis)
    }

    #[test]
    fn virtual_time_is_due_at_the_factor() {
        let start = Instant::now();
        let mut pace = Pace::new(4.0);
        assert_eq!(pace.due(at(0), start), start);
        assert_eq!(pace.pass(at(0), start, start), at(80));
        assert_eq!(
            pace.due(at(2000), start) - start,
            Duration::from_millis(500)
        );
    }

    #[test]
    fn only_a_short_delay_is_made_up() {
        let start = Instant::now();
        let next_due_after = |delay_ms| {
            let mut pace = Pace::new(1.0);
            let now = start + Duration::from_millis(delay_ms);
            pace.pass(at(0), start, now);
            (pace.due(at(1000), now) - start).as_millis()
        };
        assert_eq!([0, 200, 5000].map(next_due_after), [1000, 1000, 5800]);
    }
}
