//! vtctl's own results, which are no part of a user's software even if they lie in its folder.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use vtsim_results::files::{RUN_MARKER, SEARCH_MARKER, SWEEP_MARKER};

/// A folder that has only such folders was made on the way to them.
pub fn is_folder_of_results(folder: &Path) -> bool {
    let markers = [RUN_MARKER, SEARCH_MARKER, SWEEP_MARKER];
    let has_only_results = || {
        let mut entries = fs::read_dir(folder)
            .into_iter()
            .flatten()
            .flatten()
            .peekable();
        entries.peek().is_some()
            && entries.all(|entry| {
                entry.file_type().is_ok_and(|kind| kind.is_dir())
                    && is_folder_of_results(&entry.path())
            })
    };
    markers.iter().any(|name| folder.join(name).is_file()) || has_only_results()
}

/// The files to which this process's output has been redirected.
pub struct OwnOutput(Vec<(u64, u64)>);

impl OwnOutput {
    pub fn find() -> Self {
        let files = ["/proc/self/fd/1", "/proc/self/fd/2"].map(fs::metadata);
        let files = files.into_iter().flatten();
        Self(files.map(|file| (file.dev(), file.ino())).collect())
    }

    pub fn includes(&self, file: &Metadata) -> bool {
        self.0.contains(&(file.dev(), file.ino()))
    }
}
