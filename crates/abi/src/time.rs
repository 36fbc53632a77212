//! Instants on the three clocks, and the spans between them, as types that do not mix.
//!
//! Sums saturate at `NEVER`. A difference exists only forwards in time.

use core::fmt;
use core::ops::{Add, AddAssign};

/// A length of time, in nanoseconds.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Span(u64);

/// An instant on the simulation's timeline, in nanoseconds since time 0.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct VirtualTime(u64);

/// An instant on Xen's own clock, in nanoseconds since it booted.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HostTime(u64);

/// An instant on one node's own clock, in nanoseconds since it booted. Its TSC reads this.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GuestTime(u64);

impl Span {
    pub const ZERO: Self = Self(0);
    pub const FOREVER: Self = Self(u64::MAX);

    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    pub const fn from_micros(micros: u64) -> Self {
        Self(micros.saturating_mul(1_000))
    }

    pub const fn from_millis(millis: u64) -> Self {
        Self(millis.saturating_mul(1_000_000))
    }

    pub const fn from_secs(secs: u64) -> Self {
        Self(secs.saturating_mul(1_000_000_000))
    }

    pub const fn as_nanos(self) -> u64 {
        self.0
    }

    /// What is left of `self` after `used`, or zero.
    pub const fn less(self, used: Self) -> Self {
        Self(self.0.saturating_sub(used.0))
    }
}

macro_rules! adds_spans {
    ($name:ident) => {
        impl Add<Span> for $name {
            type Output = Self;

            fn add(self, span: Span) -> Self {
                Self(self.0.saturating_add(span.0))
            }
        }

        impl AddAssign<Span> for $name {
            fn add_assign(&mut self, span: Span) {
                *self = *self + span;
            }
        }
    };
}

macro_rules! instant {
    ($name:ident) => {
        adds_spans!($name);

        impl $name {
            pub const ZERO: Self = Self(0);
            pub const NEVER: Self = Self(u64::MAX);

            pub const fn from_nanos(nanos: u64) -> Self {
                Self(nanos)
            }

            pub const fn as_nanos(self) -> u64 {
                self.0
            }

            /// The time since `earlier`, or `None` if that is in fact later.
            pub const fn since(self, earlier: Self) -> Option<Span> {
                match self.0.checked_sub(earlier.0) {
                    Some(nanos) => Some(Span(nanos)),
                    None => None,
                }
            }

            /// The wait for `deadline`, which is zero once that has passed.
            pub const fn until(self, deadline: Self) -> Span {
                Span(deadline.0.saturating_sub(self.0))
            }
        }
    };
}

adds_spans!(Span);
instant!(VirtualTime);
instant!(HostTime);
instant!(GuestTime);

/// Exact, in the largest unit that fits, as a scenario would spell it: `1.5s`, `250ms`.
impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mut digits, unit) = match self.0 {
            1..1_000 => (0, "ns"),
            1_000..1_000_000 => (3, "µs"),
            1_000_000..1_000_000_000 => (6, "ms"),
            _ => (9, "s"),
        };
        let scale = 10_u64.pow(digits);
        let (whole, mut fraction) = (self.0 / scale, self.0 % scale);
        if fraction == 0 {
            return write!(f, "{whole}{unit}");
        }
        while fraction % 10 == 0 {
            fraction /= 10;
            digits -= 1;
        }
        write!(
            f,
            "{whole}.{fraction:0width$}{unit}",
            width = digits as usize
        )
    }
}

impl fmt::Display for VirtualTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Span(self.0).fmt(f)
    }
}

#[cfg(test)]
mod tests {
    extern crate std;
    use super::*;
    use std::string::ToString;

    #[test]
    fn time_does_not_run_backwards_or_wrap() {
        let (early, late) = (VirtualTime::from_nanos(5), VirtualTime::from_nanos(8));
        assert_eq!(late.since(early), Some(Span::from_nanos(3)));
        assert_eq!(early.since(late), None);
        assert_eq!(late.until(early), Span::ZERO);
        assert_eq!(late + Span::FOREVER, VirtualTime::NEVER);
    }

    #[test]
    fn spans_print_exactly() {
        for (nanos, text) in [
            (0, "0s"),
            (999, "999ns"),
            (1_050, "1.05µs"),
            (250_000_000, "250ms"),
            (3_000_000_001, "3.000000001s"),
        ] {
            assert_eq!(Span::from_nanos(nanos).to_string(), text);
        }
    }
}
