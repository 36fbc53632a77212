//! The room for frames in flight, in Dom0 or on the direct path in Xen.

use vtsim_plan::Plan;
use vtsim_recorder::Record;
use vtsim_results::{RigKind, RunError};

use super::forecast::likely_mib;
use super::room::Limits;
use super::size::FRAMES_MIB;
use crate::options::Options;

/// Names the room that a rig starts with.
const FRAMES_VARIABLE: &str = "VTSIM_FRAMES_MIB";
const FRAMES_GROWTH: u64 = 4;
/// Xen's cards can use half of this.
const MAX_FRAMES_MIB: u64 = 32 << 10;

/// The room for frames in flight of a run with these options.
pub fn frames_mib(options: &Options) -> Result<u64, RunError> {
    match (options.frames_mib, std::env::var(FRAMES_VARIABLE)) {
        (Some(mib), _) => Ok(mib),
        (None, Err(_)) => Ok(FRAMES_MIB),
        (None, Ok(text)) => {
            let mib = text
                .parse()
                .ok()
                .filter(|mib| (1..=MAX_FRAMES_MIB).contains(mib));
            mib.ok_or_else(|| {
                RunError::BadInput(format!(
                    "{FRAMES_VARIABLE} is {text:?}, not a whole number from 1 to {MAX_FRAMES_MIB}"
                ))
            })
        }
    }
}

/// The options for another try of a run, if its frames filled its rig and the machine has more
/// to give. Frames may have half of what the nodes leave.
pub fn with_more_room(plan: &Plan, options: &Options, record: &Record) -> Option<Options> {
    if !matches!(record.error, Some(RunError::FramesOverflowed(_))) || record.is_steered {
        return None;
    }
    let limit_mib = Limits::of_this_process().least().limit_mib;
    let spare_mib = limit_mib.saturating_sub(likely_mib(plan, &plan.node_ids())) / 2;
    let old = frames_mib(options).ok()?;
    let new = (old * FRAMES_GROWTH)
        .max(FRAMES_MIB)
        .min(spare_mib)
        .min(MAX_FRAMES_MIB);
    (new > old && options.machine.kind != RigKind::Host).then(|| Options {
        frames_mib: Some(new),
        ..options.clone()
    })
}
