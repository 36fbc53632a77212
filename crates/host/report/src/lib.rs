//! Turns a run's folder into `report.html`: one page with no script that loads nothing else.
//!
//! It reads only the folder, so a report can be written again later, or by a later release.

pub mod chart;
mod folder;
mod geometry;
mod layout;
mod output;
mod page;
mod timeline;
mod topology;
mod traffic;

use std::fs;
use std::path::{Path, PathBuf};

pub use folder::files;

#[derive(Debug, thiserror::Error)]
pub enum ReportError {
    #[error("cannot read {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: String },
    #[error("cannot write {}: {source}", path.display())]
    Unwritable {
        path: PathBuf,
        source: std::io::Error,
    },
    #[error("cannot draw a plot: {0}")]
    Drawing(#[from] plotters::drawing::DrawingAreaErrorKind<std::io::Error>),
}

/// Returns the page's path.
pub fn write(folder: &Path) -> Result<PathBuf, ReportError> {
    let (page, path) = (
        page::render(&folder::Run::read(folder)?)?,
        folder.join(files::REPORT),
    );
    match fs::write(&path, page.into_string()) {
        Ok(()) => Ok(path),
        Err(source) => Err(ReportError::Unwritable { path, source }),
    }
}
