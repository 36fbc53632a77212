//! What a movement file says, and how much it may say.

use std::collections::BTreeMap;

use vtsim_plan::{Track, VirtualTime};

use crate::flaw::Flaw;

const MAX_TRACKS: usize = 100_000;
const MAX_PAIRS: usize = 1_000_000;

/// Nodes go by their number in the file.
#[derive(Debug, Default, PartialEq)]
pub struct Movement {
    pub tracks: BTreeMap<u32, Track>,
    /// From sender to receiver: dB from each time on, in time order.
    pub path_loss: BTreeMap<(u32, u32), Vec<(VirtualTime, f64)>>,
    /// What was skipped, though it would change the results.
    pub notes: Vec<String>,
}

/// Refuses the file at `line` if it has had too many tracks or pairs by then.
pub fn check_limits(line: usize, tracks: usize, pairs: usize) -> Result<(), Flaw> {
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
