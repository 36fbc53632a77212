//! Writes the files that are replaced again and again while a search goes on.

use std::fs;
use std::path::Path;

use serde::Serialize;
use vtsim_recorder::{Claim, tell};
use vtsim_results::RunError;

/// What a search or a sweep has written down, and how it ended.
pub type Recorded<T> = (T, Result<(), RunError>);

/// The file is always whole, however vtctl ends.
pub fn replace(path: &Path, bytes: &[u8]) -> Result<(), RunError> {
    let partial = path.with_added_extension("partial");
    let written = fs::write(&partial, bytes).and_then(|()| fs::rename(&partial, path));
    written.map_err(RunError::writing(path))
}

pub fn replace_json(path: &Path, value: &impl Serialize) -> Result<(), RunError> {
    let text = serde_json::to_string_pretty(value).map_err(RunError::io("write JSON"))?;
    replace(path, format!("{text}\n").as_bytes())
}

/// The results stand without it.
pub fn write_page(folder: &Path) {
    if let Err(error) = vtsim_report::write(folder) {
        tell(format!("vtctl: there is no report: {error}"));
    }
}

/// Whether this is bad input that came before any result, so that the earlier results are to stay.
pub fn is_refusal(error: &RunError, claim: &Claim) -> bool {
    matches!(error, RunError::BadInput(_)) && claim.earlier().is_some()
}
