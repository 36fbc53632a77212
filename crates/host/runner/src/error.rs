//! Why a run or a live command could not be carried out.

use std::io;
use std::path::Path;

use vtsim_frames::FrameError;
use vtsim_plan::VirtualTime;
use vtsim_protocol::framing::FramingError;
use vtsim_rig::BuildError;
use vtsim_scenario::ScenarioError;
use vtsim_software::SoftwareError;

/// Names the room for frames in flight that a rig starts with.
pub const FRAMES_VARIABLE: &str = "VTSIM_FRAMES_MIB";

#[derive(Debug, thiserror::Error, serde::Serialize, serde::Deserialize)]
pub enum RunError {
    #[error("{0}")]
    BadInput(String),
    #[error("{0}")]
    Failed(String),
    #[error(
        "at {0}, the frames in flight filled the rig's memory; lower a rate, a latency or a queue, or raise {FRAMES_VARIABLE}"
    )]
    FramesOverflowed(VirtualTime),
    #[error("interrupted")]
    Interrupted,
}

impl RunError {
    pub fn io<E: Into<io::Error>>(action: &str) -> impl FnOnce(E) -> Self {
        move |error| Self::Failed(format!("cannot {action}: {}", error.into()))
    }

    pub fn writing(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |error| Self::Failed(format!("cannot write {}: {error}", path.display()))
    }
}

impl From<BuildError> for RunError {
    fn from(error: BuildError) -> Self {
        match error {
            BuildError::Interrupted => Self::Interrupted,
            other => Self::Failed(other.to_string()),
        }
    }
}

impl From<SoftwareError> for RunError {
    fn from(error: SoftwareError) -> Self {
        match error {
            SoftwareError::BadInput(cause) => Self::BadInput(cause),
            SoftwareError::Host(error) => error.into(),
        }
    }
}

impl From<ScenarioError> for RunError {
    fn from(error: ScenarioError) -> Self {
        Self::BadInput(error.to_string())
    }
}

impl From<FramingError> for RunError {
    fn from(error: FramingError) -> Self {
        Self::Failed(format!("the link to the daemon is broken: {error}"))
    }
}

impl From<FrameError> for RunError {
    fn from(error: FrameError) -> Self {
        Self::Failed(error.to_string())
    }
}
