//! Turns the folder of a run, a search or a sweep into `report.html`: one page that loads nothing else.
//!
//! It reads only the folder, so a report can be written again later, or by a later release.

mod assertions;
pub mod chart;
mod faults;
mod folder;
mod frame;
mod geometry;
mod graph;
mod layout;
pub mod log;
mod log_view;
mod output;
mod page;
mod search;
mod spread;
mod sweep;
mod tcp;
mod timeline;
mod topology;
mod traffic;

use std::fs;
use std::path::{Path, PathBuf};

use vtsim_results::files::{self, Unreadable};

#[derive(Debug, thiserror::Error)]
pub enum ReportError {
    #[error(transparent)]
    Unreadable(#[from] Unreadable),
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
    let page = if folder.join(files::EXPLORE).exists() {
        search::render(folder)?
    } else if folder.join(files::SWEEP).exists() {
        sweep::render(folder)?
    } else {
        page::render(&folder::Run::read(folder)?)?
    };
    let path = folder.join(files::REPORT);
    match fs::write(&path, page.into_string()) {
        Ok(()) => Ok(path),
        Err(source) => Err(ReportError::Unwritable { path, source }),
    }
}
