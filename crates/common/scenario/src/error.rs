//! Errors that point at a line.

use std::fmt;
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
pub struct ScenarioError {
    pub file: PathBuf,
    pub line: Option<usize>,
    pub cause: String,
}

impl ScenarioError {
    pub(crate) fn in_file(file: &Path, cause: String) -> Self {
        Self {
            file: file.into(),
            line: None,
            cause,
        }
    }
}

impl fmt::Display for ScenarioError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        write!(formatter, "{}{line}: {}", self.file.display(), self.cause)
    }
}

#[derive(Debug)]
pub enum Mistake {
    /// At this byte of the scenario.
    Here { offset: usize, cause: String },
    /// In a file that it names.
    Elsewhere(ScenarioError),
}

impl Mistake {
    pub fn locate(self, file: &Path, text: &str) -> ScenarioError {
        match self {
            Self::Elsewhere(error) => error,
            Self::Here { offset, cause } => ScenarioError {
                line: Some(
                    text.bytes()
                        .take(offset)
                        .filter(|&byte| byte == b'\n')
                        .count()
                        + 1,
                ),
                ..ScenarioError::in_file(file, cause)
            },
        }
    }
}
