//! The time before the run's seed takes effect.
//!
//! Runs with any seed and any later events are the same until then. So vtctl may have the run wait
//! there, take a checkpoint, and branch many runs off it.

use vtsim_plan::VirtualTime;
use vtsim_protocol::daemon::Job;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WarmUp {
    Until {
        end: VirtualTime,
        awaits_branch: bool,
    },
    /// The clocks stand at its end.
    AwaitingBranch(VirtualTime),
    /// There was none, or it has ended.
    Over,
}

impl WarmUp {
    pub fn of(job: &Job) -> Self {
        match job.seed_from {
            VirtualTime::ZERO => Self::Over,
            end => Self::Until {
                end,
                awaits_branch: job.awaits_branch,
            },
        }
    }

    /// Never, once it is over.
    pub fn end(self) -> VirtualTime {
        match self {
            Self::Until { end, .. } | Self::AwaitingBranch(end) => end,
            Self::Over => VirtualTime::NEVER,
        }
    }
}
