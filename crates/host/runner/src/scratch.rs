//! Temporary files and folders.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;
use vtsim_rig::temporary_prefix;

use vtsim_results::RunError;

/// Opens a file that has no name, to be read from its start and with a position of its own.
pub fn reopen(file: &File) -> io::Result<File> {
    File::open(format!("/proc/self/fd/{}", file.as_raw_fd()))
}

/// Only its owner can enter it, because it may hold the user's files.
pub fn private_folder() -> Result<TempDir, RunError> {
    tempfile::Builder::new()
        .prefix(temporary_prefix())
        .permissions(PermissionsExt::from_mode(0o700))
        .tempdir()
        .map_err(RunError::io("make a temporary folder"))
}
