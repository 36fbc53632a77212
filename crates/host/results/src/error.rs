//! Why a run or a live command could not be carried out.

use std::io;
use std::path::Path;

use vtsim_plan::VirtualTime;
use vtsim_protocol::framing::FramingError;

#[derive(Debug, thiserror::Error, serde::Serialize, serde::Deserialize)]
pub enum RunError {
    #[error("{0}")]
    BadInput(String),
    #[error("{0}")]
    Failed(String),
    #[error(
        "at {0}, the frames in flight filled the rig's memory; lower a rate, a latency or a queue, or raise VTSIM_FRAMES_MIB"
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

impl From<FramingError> for RunError {
    fn from(error: FramingError) -> Self {
        Self::Failed(format!("the link to the daemon is broken: {error}"))
    }
}
