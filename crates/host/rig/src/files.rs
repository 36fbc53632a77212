//! Operations on files that several builds share.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use crate::error::{AtPath, BuildError};

/// Removes a folder or a file, if there is one.
pub fn remove_tree(folder: &Path) -> Result<(), BuildError> {
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() == ErrorKind::NotADirectory => {
            fs::remove_file(folder).at("remove", folder)
        }
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result.at("remove", folder),
    }
}

/// Leaves an equal file untouched, so that make and cargo do not rebuild from it.
pub fn write_if_changed(path: &Path, bytes: &[u8]) -> Result<(), BuildError> {
    if fs::read(path).is_ok_and(|old| old == bytes) {
        return Ok(());
    }
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder).at("create", folder)?;
    }
    fs::write(path, bytes).at("write", path)
}
