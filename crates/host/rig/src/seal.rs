//! A record of a part's files, by which damage to them is found.
//!
//! It has two hashes. The first is of their sizes and times, and is quick to check. The second is
//! of their contents, and clears a part that was only copied or touched.

use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::key::Key;

const SEAL: &str = ".seal";

fn hash(part: &Path, reads_contents: bool) -> io::Result<String> {
    let mut key = Key::default();
    for entry in walkdir::WalkDir::new(part).min_depth(1).sort_by_file_name() {
        let entry = entry?;
        let (path, file) = (entry.path(), fs::symlink_metadata(entry.path())?);
        if entry.file_name() == SEAL {
            continue;
        }
        key = key
            .with(entry.file_name().as_bytes())
            .with((file.mode() & 0o170_100).to_le_bytes());
        if file.is_symlink() {
            key = key.with(fs::read_link(path)?.as_os_str().as_bytes());
        } else if file.is_file() && reads_contents {
            key = key.with_stream(fs::File::open(path)?)?;
        } else if file.is_file() {
            key = key.with(format!("{} {:?}", file.len(), file.modified()?));
        }
    }
    Ok(key.to_hex())
}

pub fn put_on(part: &Path) -> io::Result<()> {
    fs::write(
        part.join(SEAL),
        [hash(part, false)?, hash(part, true)?].join(" "),
    )
}

/// Whether this is a part at all, whole or damaged.
pub fn is_on(part: &Path) -> bool {
    part.join(SEAL).exists()
}

pub fn is_intact(part: &Path) -> bool {
    let seal = fs::read_to_string(part.join(SEAL)).unwrap_or_default();
    let Some((quick, full)) = seal.split_once(' ') else {
        return false;
    };
    [(quick, false), (full, true)]
        .into_iter()
        .any(|(sealed, reads_contents)| {
            hash(part, reads_contents).is_ok_and(|found| found == sealed)
        })
}
