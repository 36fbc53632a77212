//! The exchange rate between a node's CPU time and its clock.

use crate::Span;

const MILLION: u64 = 1_000_000;

/// How many nanoseconds of CPU move a node's clock by one, in millionths.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Dilation(u64);

impl Dilation {
    pub const NONE: Self = Self(MILLION);

    /// Factors from 0.01 to 10,000 are valid.
    pub const fn from_millionths(millionths: u64) -> Option<Self> {
        match millionths {
            10_000..=10_000_000_000 => Some(Self(millionths)),
            _ => None,
        }
    }

    pub const fn as_millionths(self) -> u64 {
        self.0
    }

    /// For a CPU that is `factor` times as fast. The result may be past the valid range.
    pub const fn times(self, factor: u64) -> Self {
        Self(self.0.saturating_mul(factor))
    }

    /// How far `cpu` moves the clock, rounded down.
    pub fn clock_for(self, cpu: Span) -> Span {
        Span::from_nanos(cpu.as_nanos().saturating_mul(MILLION) / self.0.max(1))
    }
}

impl Default for Dilation {
    fn default() -> Self {
        Self::NONE
    }
}
