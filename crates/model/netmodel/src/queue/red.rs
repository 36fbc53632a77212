//! Random early detection, as in Floyd and Jacobson's paper of 1993, in its gentle form.

use vtsim_plan::{FULL_FRAME_BYTES, LinkSettings, QueueLimit, Span};

use crate::random::Stream;

/// Of each new length in the average.
const WEIGHT: f64 = 0.002;
/// The upper threshold over the lower one, and the chance of a signal there.
const UPPER: f64 = 3.0;
const CHANCE_AT_UPPER: f64 = 0.1;
/// The queue's limit over its default threshold, as `tc red` has it.
const LIMIT_OVER_THRESHOLD: u64 = 12;
const MIN_DEFAULT_FRAMES: u64 = 5;

#[derive(Default)]
pub struct Red {
    /// Of the queue's length, in thresholds.
    average: f64,
    /// Frames since the last signal.
    count: f64,
}

pub fn default_threshold(limit: QueueLimit) -> QueueLimit {
    match limit {
        QueueLimit::Frames(frames) => {
            QueueLimit::Frames((frames / LIMIT_OVER_THRESHOLD).max(MIN_DEFAULT_FRAMES))
        }
        QueueLimit::Bytes(bytes) => QueueLimit::Bytes(
            (bytes / LIMIT_OVER_THRESHOLD).max(MIN_DEFAULT_FRAMES * u64::from(FULL_FRAME_BYTES)),
        ),
    }
}

impl Red {
    /// Whether to signal congestion to a frame that finds the queue `length` thresholds long, after
    /// the link has been `idle` for so long.
    pub fn signals(
        &mut self,
        length: f64,
        idle: Span,
        settings: &LinkSettings,
        random: &mut Stream,
    ) -> bool {
        // A trace has no one rate. Its unit is a frame in a millisecond.
        let frame_time = settings
            .rate()
            .map_or(Span::from_millis(1), |rate| rate.time_for(FULL_FRAME_BYTES));
        let unused = i32::try_from(idle.as_nanos() / frame_time.as_nanos()).unwrap_or(i32::MAX);
        self.average *= (1.0 - WEIGHT).powi(unused);
        self.average += WEIGHT * (length - self.average);
        let chance = match self.average {
            ..1.0 => 0.0,
            ..UPPER => CHANCE_AT_UPPER * (self.average - 1.0) / (UPPER - 1.0),
            _ => CHANCE_AT_UPPER + (1.0 - CHANCE_AT_UPPER) * (self.average - UPPER) / UPPER,
        };
        // Counting spreads the signals evenly.
        let used = self.count * chance;
        let signals = used >= 1.0 || random.chance(chance / (1.0 - used));
        self.count = if signals || chance == 0.0 {
            0.0
        } else {
            self.count + 1.0
        };
        signals
    }
}
