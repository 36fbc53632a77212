//! What can go wrong while a user's software is read and packed.

use vtsim_results::RunError;
use vtsim_rig::BuildError;

#[derive(Debug, thiserror::Error)]
pub enum SoftwareError {
    /// The scenario asks for something that cannot be put in a node.
    #[error("{0}")]
    BadInput(String),
    /// A file, a tool or the cache failed on this machine.
    #[error(transparent)]
    Host(#[from] BuildError),
}

impl From<SoftwareError> for RunError {
    fn from(error: SoftwareError) -> Self {
        match error {
            SoftwareError::BadInput(cause) => Self::BadInput(cause),
            SoftwareError::Host(error) => error.into(),
        }
    }
}
