//! Parts that were built ahead of time and installed with a package.

use std::fs;
use std::path::Path;

use crate::error::{AtPath, BuildError};
use crate::sources;

const FOLDER: &str = "/usr/lib/vtsim/rig";
/// The relay's name in the folder.
pub const RELAY: &str = "vtsim-relay";
/// Holds the hash of the sources that the parts were built from.
const STAMP: &str = "sources";

fn stamp() -> String {
    sources::key(&[""]).to_hex()
}

/// Where the installed parts are, if they were built from the same sources as this program.
pub fn folder() -> Option<&'static Path> {
    let folder = Path::new(FOLDER);
    let found = fs::read_to_string(folder.join(STAMP)).ok()?;
    (found == stamp()).then_some(folder)
}

/// Marks the parts in `folder` as built from this program's sources.
pub fn write_stamp(folder: &Path) -> Result<(), BuildError> {
    fs::write(folder.join(STAMP), stamp()).at("write", folder)
}
