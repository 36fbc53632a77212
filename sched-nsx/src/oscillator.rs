//! The time that a node's kernel makes of its LVT. It is the LVT itself, unless the node drifts.
//!
//! The TSC always counts the LVT. The guest scales it by the record that Xen publishes (pvclock), and
//! sets its timers by the result. So drift is only a change of that record, and of the deadlines.

use core::ops::RangeInclusive;

use nsx_abi::{GuestTime, Span};

/// A rate is a fraction with this many bits after the point, as in pvclock with a shift of 1.
const POINT: u32 = 31;
const BILLION: u64 = 1_000_000_000;
/// What Dom0 may ask for, in nanoseconds for each second of LVT.
const RATES: RangeInclusive<u64> = BILLION / 2..=BILLION * 3 / 2;

/// It reads `reading` at `since`, and goes on from there at `rate`.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Oscillator {
    since: GuestTime,
    reading: GuestTime,
    rate: u64,
}

impl Oscillator {
    pub const EXACT: Self = Self {
        since: GuestTime::ZERO,
        reading: GuestTime::ZERO,
        rate: 1 << POINT,
    };

    /// From `lvt` on, it counts `nanos` in each second. None if that is out of range.
    pub(crate) fn retuned(self, lvt: GuestTime, nanos: u64) -> Option<Self> {
        RATES.contains(&nanos).then(|| Self {
            since: lvt,
            reading: self.read(lvt),
            rate: ((nanos << POINT) + BILLION / 2) / BILLION,
        })
    }

    pub(crate) fn read(self, lvt: GuestTime) -> GuestTime {
        if lvt == GuestTime::NEVER {
            return lvt;
        }
        let elapsed = u128::from(self.since.until(lvt).as_nanos());
        let counted = (elapsed * u128::from(self.rate)) >> POINT;
        self.reading + Span::from_nanos(counted.try_into().unwrap_or(u64::MAX))
    }

    /// The first LVT at which it reads `reading` or more.
    pub(crate) fn lvt_at(self, reading: GuestTime) -> GuestTime {
        if reading == GuestTime::NEVER || self == Self::EXACT {
            return reading;
        }
        // In two steps, because Xen has no division of 128 bits.
        let (counted, rate) = (self.reading.until(reading).as_nanos(), self.rate.max(1));
        let whole = (counted / rate).saturating_mul(1 << POINT);
        let rest = ((counted % rate) << POINT).div_ceil(rate);
        self.since + Span::from_nanos(whole.saturating_add(rest))
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    #[test]
    fn it_gains_its_drift_and_no_timer_is_early_or_late() {
        let at = GuestTime::from_nanos;
        let fast = Oscillator::EXACT.retuned(at(7), BILLION + 50_000).unwrap();
        let gain = fast.read(at(100 * BILLION + 7)).as_nanos() - (100 * BILLION + 7);
        assert!(gain.abs_diff(5_000_000) < 50, "{gain}");
        assert_eq!(fast.retuned(at(9), 2 * BILLION), None);

        let mut random = ChaCha8Rng::seed_from_u64(1);
        let (mut clock, mut now) = (Oscillator::EXACT, GuestTime::ZERO);
        for _ in 0..10_000 {
            let before = clock.read(now);
            clock = clock.retuned(now, random.random_range(RATES)).unwrap();
            assert_eq!(clock.read(now), before, "it does not jump");
            let longest = 1 << random.random_range(1..48);
            let deadline = before + Span::from_nanos(random.random_range(1..longest));
            now = clock.lvt_at(deadline);
            assert!(clock.read(at(now.as_nanos() - 1)) < deadline && deadline <= clock.read(now));
            assert_eq!(clock.lvt_at(GuestTime::NEVER), GuestTime::NEVER);
        }
    }
}
