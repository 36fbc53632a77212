//! Parts that were built ahead of time, and came in a bundle or a package.

use std::path::{Path, PathBuf};
use std::{env, fs};

use crate::error::{AtPath, BuildError};
use crate::sources;

/// The parts' folder, under a prefix that also has `bin/vtctl`.
pub const UNDER_PREFIX: &str = "lib/vtsim/rig";
/// Holds the hash of the sources that the parts were built from.
const STAMP: &str = "sources";

fn stamp() -> String {
    sources::key(&[""]).to_hex()
}

/// Where the installed parts are, if they were built from the same sources as this program.
pub fn folder() -> Option<PathBuf> {
    let program = env::current_exe().unwrap_or_default();
    let prefixes = program.ancestors().nth(2).into_iter();
    prefixes
        .chain([Path::new("/usr")])
        .map(|prefix| prefix.join(UNDER_PREFIX))
        .find(|folder| fs::read_to_string(folder.join(STAMP)).is_ok_and(|found| found == stamp()))
}

/// Marks the parts in `folder` as built from this program's sources.
pub fn write_stamp(folder: &Path) -> Result<(), BuildError> {
    fs::write(folder.join(STAMP), stamp()).at("write", folder)
}
