//! The properties of one direction of a link.

use std::num::NonZero;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Span;

/// What may leave at each of a trace's times.
pub const OPPORTUNITY_BYTES: u32 = 1500;

/// In bits a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BitRate(pub NonZero<u64>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Capacity {
    Unlimited,
    Rate(BitRate),
    /// Mahimahi's: the milliseconds, in order, at which 1,500 bytes may leave. It repeats after the
    /// last, which is not 0.
    Trace(Arc<[u32]>),
}

/// The frame that is being sent does not count.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum QueueLimit {
    Frames(u64),
    Bytes(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Aqm {
    DropTail,
    CoDel,
    FqCoDel,
    Red,
    /// Signals congestion to every frame that finds the queue at its threshold, as DCTCP wants.
    Step,
}

/// Every number is a probability for each frame.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Loss {
    Independent(f64),
    GilbertElliott {
        to_bad: f64,
        to_good: f64,
        when_good: f64,
        when_bad: f64,
    },
}

/// Declares the settings, and beside them a change in which each one is optional.
macro_rules! settings {
    ($($(#[$doc:meta])* $name:ident: $kind:ty = $default:expr,)*) => {
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        pub struct LinkSettings {
            $($(#[$doc])* pub $name: $kind,)*
        }

        #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
        pub struct LinkChange {
            $(pub $name: Option<$kind>,)*
        }

        impl Default for LinkSettings {
            fn default() -> Self {
                Self { $($name: $default,)* }
            }
        }

        impl LinkSettings {
            pub fn with(&self, change: &LinkChange) -> Self {
                Self { $($name: change.$name.as_ref().unwrap_or(&self.$name).clone(),)* }
            }
        }

        impl LinkChange {
            /// This change, followed by `later`.
            pub fn then(&self, later: &Self) -> Self {
                Self { $($name: later.$name.as_ref().or(self.$name.as_ref()).cloned(),)* }
            }
        }
    };
}

settings! {
    up: bool = true,
    /// Whether its ends are not told that it is down.
    silent: bool = false,
    latency: Span = Span::from_millis(1),
    /// The delay is uniform in `latency` ± this, and never below zero.
    jitter: Span = Span::ZERO,
    /// Whether jitter may change the order of frames.
    reorder: bool = false,
    capacity: Capacity = Capacity::Unlimited,
    queue: QueueLimit = QueueLimit::Frames(1000),
    aqm: Aqm = Aqm::DropTail,
    /// Whether the user has given either of those two.
    is_queue_chosen: bool = false,
    /// Whether the queue marks the frames that allow it. None leaves that to the `aqm`.
    ecn: Option<bool> = None,
    /// Where RED and step marking begin. None leaves that to the `aqm`.
    threshold: Option<QueueLimit> = None,
    /// These two are CoDel's.
    target: Span = Span::from_millis(5),
    interval: Span = Span::from_millis(100),
    loss: Loss = Loss::Independent(0.0),
    duplicate: f64 = 0.0,
    corrupt: f64 = 0.0,
    /// None if it carries frames of any size.
    mtu: Option<u32> = None,
}

impl BitRate {
    /// Rounded up, so that the rate is never exceeded.
    pub fn time_for(self, bytes: u32) -> Span {
        Span::from_nanos(
            u64::from(bytes)
                .saturating_mul(8_000_000_000)
                .div_ceil(self.0.get()),
        )
    }
}

impl Capacity {
    /// In bits a second, and 1 at least. None if it is unlimited.
    pub fn mean_rate(&self) -> Option<u64> {
        match self {
            Self::Unlimited => None,
            Self::Rate(rate) => Some(rate.0.get()),
            Self::Trace(millis) => {
                let bits = millis.len() as u64 * u64::from(OPPORTUNITY_BYTES) * 8;
                Some((bits * 1000 / u64::from(*millis.last()?)).max(1))
            }
        }
    }
}

impl LinkSettings {
    pub fn instant() -> Self {
        Self {
            latency: Span::ZERO,
            ..Self::default()
        }
    }

    pub fn least_delay(&self) -> Span {
        self.latency.less(self.jitter)
    }

    /// Whether frames wait in the model's queue even where a node's card could push back.
    pub fn keeps_its_queue(&self) -> bool {
        self.is_queue_chosen || matches!(self.capacity, Capacity::Trace(_))
    }

    pub fn marks(&self) -> bool {
        self.ecn.unwrap_or(self.aqm == Aqm::Step)
    }

    /// Whether it reads a frame past the Ethernet header, changes it or copies it.
    pub fn needs_bytes(&self) -> bool {
        self.marks() || self.aqm == Aqm::FqCoDel || self.duplicate > 0.0 || self.corrupt > 0.0
    }

    pub fn rate(&self) -> Option<BitRate> {
        match self.capacity {
            Capacity::Rate(rate) => Some(rate),
            Capacity::Unlimited | Capacity::Trace(_) => None,
        }
    }
}
