//! Checks that this machine has the Open MPI that a run on several rigs needs.

use std::path::Path;
use std::process::Command;

use crate::error::BuildError;

/// The relay's name among the parts.
pub const RELAY: &str = "vtsim-relay";

pub fn check_mpirun() -> Result<(), BuildError> {
    let output = Command::new("mpirun").arg("--version").output();
    let output = output.map_err(|error| missing(format!("`mpirun` does not run: {error}")))?;
    let printed = String::from_utf8_lossy(&output.stdout);
    let version = printed.lines().next().unwrap_or_default();
    if version.contains("(Open MPI)") {
        return Ok(());
    }
    Err(missing(format!("`mpirun --version` says {version:?}")))
}

pub fn check_relay(relay: &Path) -> Result<(), BuildError> {
    let output = Command::new(relay).arg("--check").output();
    let output = output.map_err(|error| {
        missing(format!(
            "{RELAY}, which needs the GNU C library, does not start: {error}"
        ))
    })?;
    if output.status.success() {
        return Ok(());
    }
    Err(missing(
        String::from_utf8_lossy(&output.stderr).trim().into(),
    ))
}

fn missing(cause: String) -> BuildError {
    BuildError::Missing {
        cause: format!("a run on several rigs needs Open MPI 4 or 5, but {cause}"),
        fix: "on Debian, run `sudo apt-get install openmpi-bin`".into(),
    }
}
