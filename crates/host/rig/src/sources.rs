//! The project's own sources, carried inside the program.

use std::fs;
use std::path::Path;

use crate::error::{AtPath, BuildError};
use crate::files::write_if_changed;
use crate::key::Key;

/// Where the scripts are that build the parts.
pub const RECIPES: &str = "crates/host/rig/recipes/";

static FILES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/sources.rs"));

/// The files whose path starts with `prefix`, each with the rest of its path.
fn under(prefix: &str) -> impl Iterator<Item = (&'static str, &'static [u8])> {
    FILES
        .iter()
        .filter_map(move |(path, bytes)| Some((path.strip_prefix(prefix)?, *bytes)))
}

pub fn key(prefixes: &[&str]) -> Key {
    let files = prefixes.iter().flat_map(|prefix| under(prefix));
    files.fold(Key::default(), |key, (path, bytes)| {
        key.with(path).with(bytes)
    })
}

/// Makes `folder` hold the whole workspace, and nothing left from another version of it.
pub fn mirror(folder: &Path) -> Result<(), BuildError> {
    for entry in walkdir::WalkDir::new(folder)
        .min_depth(1)
        .contents_first(true)
    {
        let entry = entry.at("list", folder)?;
        let path = entry.path();
        if !FILES
            .iter()
            .any(|(name, _)| folder.join(name).starts_with(path))
        {
            let remove = if path.is_dir() {
                fs::remove_dir
            } else {
                fs::remove_file
            };
            remove(path).at("remove", path)?;
        }
    }
    under("").try_for_each(|(path, bytes)| write_if_changed(&folder.join(path), bytes))
}
