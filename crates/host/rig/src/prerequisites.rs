//! The Debian packages that this machine must have installed.

use std::path::Path;

use crate::error::BuildError;
use crate::installed;

/// Each line of these lists has a package, and a file that shows that it is installed.
pub const PACKAGES: &str = include_str!("../packages.txt");
pub const MPI_PACKAGES: &str = include_str!("../mpi-packages.txt");

/// Something that this machine lacks.
#[derive(Clone, Debug)]
pub struct Problem {
    pub cause: String,
    pub fix: String,
}

impl Problem {
    pub(crate) fn new(cause: impl Into<String>, fix: impl Into<String>) -> Self {
        Self {
            cause: cause.into(),
            fix: fix.into(),
        }
    }
}

pub fn check(list: &str) -> Option<Problem> {
    let entries = list.lines().filter(|line| !line.starts_with('#'));
    // Installed parts need no tools to build them.
    let is_built = installed::folder().is_some();
    let missing: Vec<&str> = entries
        .filter(|line| !is_built || line.starts_with("openmpi"))
        .filter_map(|line| line.split_once(' '))
        .filter(|(_, file)| !Path::new(file).exists())
        .map(|(package, _)| package)
        .collect();
    if missing.is_empty() {
        return None;
    }
    let names = missing.join(" ");
    Some(Problem::new(
        format!("missing {names}"),
        format!("sudo apt-get install {names}"),
    ))
}

pub fn require(list: &str) -> Result<(), BuildError> {
    match check(list) {
        Some(Problem { cause, fix }) => Err(BuildError::Machine(format!("{cause}; run `{fix}`"))),
        None => Ok(()),
    }
}
