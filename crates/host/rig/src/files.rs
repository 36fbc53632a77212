//! Operations on files that several builds share.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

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

/// Leaves an equal file untouched, so that cargo does not rebuild from it.
pub fn write_if_changed(path: &Path, bytes: &[u8]) -> Result<(), BuildError> {
    if fs::read(path).is_ok_and(|old| old == bytes) {
        return Ok(());
    }
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder).at("create", folder)?;
    }
    fs::write(path, bytes).at("write", path)
}

/// What is in `folder`, in order of name.
pub fn list(folder: &Path) -> Result<Vec<PathBuf>, BuildError> {
    let entries = fs::read_dir(folder).at("list", folder)?;
    let paths = entries.map(|entry| Ok(entry.at("list", folder)?.path()));
    let mut paths = paths.collect::<Result<Vec<_>, BuildError>>()?;
    paths.sort();
    Ok(paths)
}

pub fn read_text(file: &Path) -> Result<String, BuildError> {
    fs::read_to_string(file).at("read", file)
}

/// Copies a file or a folder, and makes the folders on the way to it.
pub fn copy_tree(from: &Path, to: &Path) -> Result<(), BuildError> {
    if from.is_dir() {
        for entry in list(from)? {
            copy_tree(&entry, &to.join(entry.file_name().unwrap_or_default()))?;
        }
        return Ok(());
    }
    fs::create_dir_all(to.parent().unwrap_or(to))
        .and_then(|()| fs::copy(from, to))
        .at("write", to)?;
    Ok(())
}
