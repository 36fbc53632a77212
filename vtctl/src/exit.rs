//! Exit statuses, and printing that survives a closed pipe.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use vtsim_protocol::daemon::Refusal;
use vtsim_recorder::tell;
use vtsim_results::{Outcome, RunError};
use vtsim_rig::BuildError;
use vtsim_scenario::ScenarioError;
use vtsim_software::SoftwareError;

pub const INTERRUPTED: u8 = 130;

#[derive(Clone, Copy)]
pub enum Status {
    Failed,
    BadInput,
    RigFailed,
    Interrupted,
    /// That of a command in a node.
    OfCommand(u8),
}

/// Any ending but success.
pub struct Exit {
    pub status: Status,
    pub message: Option<String>,
}

impl Exit {
    pub fn new(status: Status, message: impl Display) -> Self {
        let message = Some(format!("vtctl: {message}"));
        Self { status, message }
    }

    pub fn silent(status: Status) -> Self {
        Self {
            status,
            message: None,
        }
    }

    /// For a run, a search or a sweep whose results have been shown.
    pub fn conclude(error: Option<RunError>, outcome: Outcome) -> Result<(), Self> {
        match error {
            None if outcome == Outcome::Passed => Ok(()),
            None => Err(Self::silent(Status::Failed)),
            Some(RunError::Interrupted) => Err(Self::silent(Status::Interrupted)),
            Some(error) => Err(error.into()),
        }
    }

    pub fn finish(result: Result<(), Self>) -> ExitCode {
        let Err(exit) = result else {
            return ExitCode::SUCCESS;
        };
        if let Some(message) = exit.message {
            tell(message);
        }
        ExitCode::from(match exit.status {
            Status::Failed => 1,
            Status::BadInput => 2,
            Status::RigFailed => 3,
            Status::Interrupted => INTERRUPTED,
            Status::OfCommand(status) => status,
        })
    }
}

/// It starts with the file and line, as editors expect.
impl From<ScenarioError> for Exit {
    fn from(error: ScenarioError) -> Self {
        Self {
            status: Status::BadInput,
            message: Some(error.to_string()),
        }
    }
}

impl From<RunError> for Exit {
    fn from(error: RunError) -> Self {
        match error {
            RunError::BadInput(_) => Self::new(Status::BadInput, error),
            RunError::Failed(_) | RunError::FramesOverflowed(_) => {
                Self::new(Status::RigFailed, error)
            }
            RunError::Interrupted => Self::new(Status::Interrupted, error),
        }
    }
}

impl From<BuildError> for Exit {
    fn from(error: BuildError) -> Self {
        RunError::from(error).into()
    }
}

impl From<SoftwareError> for Exit {
    fn from(error: SoftwareError) -> Self {
        RunError::from(error).into()
    }
}

impl From<Refusal> for Exit {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::BadRequest(_) => Self::new(Status::BadInput, refusal),
            Refusal::Unmet(_) => Self::new(Status::Failed, refusal),
        }
    }
}

/// Returns whether anyone is still listening.
pub fn say(text: impl Display) -> bool {
    writeln!(io::stdout(), "{text}").is_ok()
}
