//! Temporary folders.

use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;
use vtsim_rig::temporary_prefix;

use vtsim_results::RunError;

/// Only its owner can enter it, because it may hold the user's files.
pub fn private_folder() -> Result<TempDir, RunError> {
    tempfile::Builder::new()
        .prefix(temporary_prefix())
        .permissions(PermissionsExt::from_mode(0o700))
        .tempdir()
        .map_err(RunError::io("make a temporary folder"))
}
