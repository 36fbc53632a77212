//! What can go wrong while a user's software is read and packed.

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
