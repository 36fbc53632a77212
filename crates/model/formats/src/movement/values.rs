//! The times and distances in a movement file.

use vtsim_plan::{Span, VirtualTime};

use crate::syntax::number;

#[expect(
    clippy::cast_possible_truncation,
    clippy::cast_sign_loss,
    reason = "the cast saturates"
)]
pub fn span(seconds: f64) -> Span {
    Span::from_nanos((seconds * 1e9).round() as u64)
}

pub fn within(limit: f64, word: &str) -> Result<f64, String> {
    match number(word)? {
        number if number.abs() <= limit => Ok(number),
        number => Err(format!("{number:e} is beyond ±{limit}")),
    }
}

/// The limit keeps every distance finite.
pub fn metres(word: &str) -> Result<f64, String> {
    within(1e12, word)
}

pub fn instant(seconds: &str) -> Result<VirtualTime, String> {
    match number(seconds)? {
        ..0.0 => Err(format!("the time {seconds} is negative")),
        seconds => Ok(VirtualTime::ZERO + span(seconds)),
    }
}
