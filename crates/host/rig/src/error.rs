//! What can go wrong while building the parts.

use std::io;
use std::path::{Path, PathBuf};

use vtsim_results::RunError;

#[derive(Debug, thiserror::Error)]
pub enum BuildError {
    #[error("cannot {action} {}: {source}", path.display())]
    Io {
        action: &'static str,
        path: PathBuf,
        source: io::Error,
    },
    #[error("the set-up failed at \"{task}\". The end of {}:\n{tail}", log.display())]
    Tool {
        task: String,
        log: PathBuf,
        tail: String,
    },
    #[error("{0}; `vtctl doctor` lists what this machine lacks")]
    Machine(String),
    #[error("{cause}; fix: {fix}")]
    Missing { cause: String, fix: String },
    #[error("interrupted")]
    Interrupted,
}

/// Names the file in an I/O error.
pub trait AtPath<T> {
    fn at(self, action: &'static str, path: &Path) -> Result<T, BuildError>;
}

impl<T, E: Into<io::Error>> AtPath<T> for Result<T, E> {
    fn at(self, action: &'static str, path: &Path) -> Result<T, BuildError> {
        self.map_err(|source| BuildError::Io {
            action,
            path: path.to_owned(),
            source: source.into(),
        })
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
