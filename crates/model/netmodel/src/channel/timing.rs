//! How long things take on the air, by the channel's rate.
//!
//! The rates of 802.11a (6 and 9 Mbit, and all above 11) have its timings, and the others those of
//! 802.11b with the long preamble. Below 1 Mbit and above 54, every time scales with the rate, so
//! the overhead keeps its share. At an unlimited rate nothing takes time.

use std::sync::Arc;

use vtsim_plan::{Capacity, Span, VirtualTime};

use crate::trace::Trace;

const MEGABIT: u64 = 1_000_000;
const MIN_STANDARD_RATE: u64 = MEGABIT;
const MAX_STANDARD_RATE: u64 = 54 * MEGABIT;
/// A MAC header of 24, LLC and SNAP of 8 and a check sequence of 4, in place of Ethernet's 14.
const FRAMING_BYTES: u32 = 22;
const ACK_BYTES: u32 = 14;
const MAX_WINDOW: u32 = 1023;

/// One of 802.11's physical layers.
struct Phy {
    slot_us: u64,
    sifs_us: u64,
    preamble_us: u64,
    /// A frame lasts a whole number of these.
    symbol_us: u64,
    /// The service field and the tail.
    extra_bits: u64,
    min_window: u32,
    /// An ACK has the highest of these that is not above the data's rate, or else the data's.
    ack_rates: &'static [u64],
}

/// 802.11b.
const DSSS: Phy = Phy {
    slot_us: 20,
    sifs_us: 10,
    preamble_us: 192,
    symbol_us: 1,
    extra_bits: 0,
    min_window: 31,
    ack_rates: &[],
};

/// 802.11a.
const OFDM: Phy = Phy {
    slot_us: 9,
    sifs_us: 16,
    preamble_us: 20,
    symbol_us: 4,
    extra_bits: 22,
    min_window: 15,
    ack_rates: &[6 * MEGABIT, 12 * MEGABIT, 24 * MEGABIT],
};

pub struct Timing {
    phy: &'static Phy,
    /// In bits a second, and none if it is unlimited. A trace has its mean here.
    rate: Option<u64>,
    /// The nearest rate that is within 802.11's.
    standard_rate: u64,
    trace: Option<Arc<[u32]>>,
}

impl Timing {
    pub fn new(capacity: &Capacity) -> Self {
        let trace = match capacity {
            Capacity::Trace(millis) => Some(millis.clone()),
            _ => None,
        };
        let rate = capacity.mean_rate();
        let standard_rate = rate
            .unwrap_or(u64::MAX)
            .clamp(MIN_STANDARD_RATE, MAX_STANDARD_RATE);
        let is_ofdm =
            standard_rate > 11 * MEGABIT || [6 * MEGABIT, 9 * MEGABIT].contains(&standard_rate);
        Self {
            phy: if is_ofdm { &OFDM } else { &DSSS },
            rate,
            standard_rate,
            trace,
        }
    }

    pub fn slot(&self) -> Span {
        self.scaled(self.phy.slot_us)
    }

    /// The gap between a frame and its ACK.
    pub fn sifs(&self) -> Span {
        self.scaled(self.phy.sifs_us)
    }

    /// How long the channel must be idle before a back-off counts down.
    pub fn difs(&self) -> Span {
        self.sifs() + self.slot() + self.slot()
    }

    pub fn ack(&self) -> Span {
        let mut rates = self.phy.ack_rates.iter().copied();
        let rate = rates.rfind(|&rate| rate <= self.standard_rate);
        self.air_time(ACK_BYTES, rate.unwrap_or(self.standard_rate))
    }

    /// The most slots of a back-off, after a frame has failed so many times.
    pub fn window(&self, failures: u32) -> u32 {
        (((self.phy.min_window + 1) << failures) - 1).min(MAX_WINDOW)
    }

    /// `bytes` is the frame's Ethernet length.
    pub fn end_of_frame(&self, bytes: u32, start: VirtualTime) -> VirtualTime {
        let bytes = bytes + FRAMING_BYTES;
        match &self.trace {
            Some(millis) => {
                Trace(millis).end_of_even_flow(bytes, start + self.scaled(self.phy.preamble_us))
            }
            None => start + self.air_time(bytes, self.standard_rate),
        }
    }

    fn air_time(&self, bytes: u32, rate: u64) -> Span {
        let bits = 8 * u64::from(bytes) + self.phy.extra_bits;
        let symbols = (bits * MEGABIT).div_ceil(rate * self.phy.symbol_us);
        self.scaled(self.phy.preamble_us + symbols * self.phy.symbol_us)
    }

    /// What takes so long at the standard rate takes this at the channel's.
    fn scaled(&self, micros: u64) -> Span {
        let work = (micros * 1000).saturating_mul(self.standard_rate);
        Span::from_nanos(self.rate.map_or(0, |rate| work.div_ceil(rate)))
    }
}
