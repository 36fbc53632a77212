//! How a node's wall clock departs from the timeline.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Span;

const BILLION: i128 = 1_000_000_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Clock {
    pub offset: Offset,
    pub drift: Drift,
}

/// In nanoseconds. A clock that is behind has a negative one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offset(pub i64);

/// How much faster than the timeline a clock runs, in parts per billion.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Drift(pub i32);

impl Clock {
    /// The same clock, `span` later.
    pub fn after(self, span: Span) -> Self {
        self.stepped(self.drift.over(span))
    }

    pub fn stepped(self, step: Offset) -> Self {
        Self {
            offset: Offset(self.offset.0.saturating_add(step.0)),
            ..self
        }
    }
}

impl Drift {
    pub const NONE: Self = Self(0);
    /// Half as fast again, or half as slow.
    pub const MAX: Self = Self(500_000_000);

    /// What a clock gains in `span` of the timeline.
    pub fn over(self, span: Span) -> Offset {
        let gain = i128::from(span.as_nanos()) * i128::from(self.0) / BILLION;
        Offset(gain.try_into().unwrap_or(i64::MAX))
    }

    /// What a clock counts in `span` of the timeline.
    pub fn apply(self, span: Span) -> Span {
        Span::from_nanos(span.as_nanos().saturating_add_signed(self.over(span).0))
    }
}

impl fmt::Display for Offset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.0 < 0 { '-' } else { '+' };
        write!(f, "{sign}{}", Span::from_nanos(self.0.unsigned_abs()))
    }
}

impl fmt::Display for Drift {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:+}ppm", f64::from(self.0) / 1000.0)
    }
}
