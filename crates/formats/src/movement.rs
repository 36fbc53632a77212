//! Where nodes are over time, or how well they hear each other. Heights are ignored.

mod bonnmotion;
mod eel;
mod ns2;

use std::collections::BTreeMap;

use vtsim_plan::{Span, Track, VirtualTime};

use crate::{Flaw, content_lines, number};

const MAX_TRACKS: usize = 100_000;
const MAX_PAIRS: usize = 1_000_000;
const MAX_LINE_MIB: usize = 4;

/// Nodes go by their number in the file.
#[derive(Debug, Default, PartialEq)]
pub struct Movement {
    pub tracks: BTreeMap<u32, Track>,
    /// From sender to receiver: dB from each time on, in time order.
    pub path_loss: BTreeMap<(u32, u32), Vec<(VirtualTime, f64)>>,
    /// What was skipped, though it would change the results.
    pub notes: Vec<String>,
}

/// ns-2, BonnMotion or EMANE EEL.
pub fn read_movement(text: &str) -> Result<Movement, Flaw> {
    if let Some((line, _)) =
        content_lines(text).find(|(_, content)| content.len() > MAX_LINE_MIB << 20)
    {
        return Err(Flaw::new(
            line,
            format!("this line is over the limit of {MAX_LINE_MIB} MiB"),
        ));
    }
    let has = |sign: &str| content_lines(text).any(|(_, line)| line.to_lowercase().contains(sign));
    let movement = match () {
        () if has("$n") => ns2::read(text),
        () if has("nem:") => eel::read(text),
        () => bonnmotion::read(text),
    }?;
    if movement.tracks.is_empty() {
        return Err(Flaw::new(
            1,
            "it has no nodes; this must be an ns-2, BonnMotion or EMANE EEL file",
        ));
    }
    Ok(movement)
}

/// For what has been read up to and with `line`.
fn check_limits(line: usize, tracks: usize, pairs: usize) -> Result<(), Flaw> {
    if tracks > MAX_TRACKS {
        Err(Flaw::new(
            line,
            format!("there are over {MAX_TRACKS} nodes"),
        ))
    } else if pairs > MAX_PAIRS {
        Err(Flaw::new(
            line,
            format!("there are over {MAX_PAIRS} paths between nodes"),
        ))
    } else {
        Ok(())
    }
}

#[expect(
    clippy::cast_possible_truncation,
    clippy::cast_sign_loss,
    reason = "the cast saturates"
)]
fn span(seconds: f64) -> Span {
    Span::from_nanos((seconds * 1e9).round() as u64)
}

fn within(limit: f64, word: &str) -> Result<f64, String> {
    match number(word)? {
        number if number.abs() <= limit => Ok(number),
        number => Err(format!("{number:e} is beyond ±{limit}")),
    }
}

/// The limit keeps every distance finite.
fn metres(word: &str) -> Result<f64, String> {
    within(1e12, word)
}

fn instant(seconds: &str) -> Result<VirtualTime, String> {
    match number(seconds)? {
        ..0.0 => Err(format!("the time {seconds} is negative")),
        seconds => Ok(VirtualTime::ZERO + span(seconds)),
    }
}
