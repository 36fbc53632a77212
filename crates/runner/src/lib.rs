//! Boots a rig in QEMU, drives one run in it, and writes the run's folder.

mod control;
mod delays;
mod description;
mod display;
mod error;
mod folder;
mod hostlink;
mod monitor;
mod qemu;
mod results;
mod saved;
mod session;
mod summary;
mod traffic;
mod verify;
mod watch;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use vtsim_plan::Plan;
use vtsim_rig::Dom0Extras;

pub use control::{Target, ask};
pub use description::describe;
pub use error::RunError;
pub use qemu::{Machine, RigKind};
pub use summary::{Outcome, Summary};
pub use verify::verify;

#[derive(Clone)]
pub struct Options {
    pub out: PathBuf,
    pub machine: Machine,
    /// Write frames.csv.
    pub log_frames: bool,
    /// Write each node's eth0.pcap.
    pub capture: bool,
    /// Wait at time 0.
    pub paused: bool,
    /// Show neither progress nor the nodes' output.
    pub quiet: bool,
    pub dom0: Dom0Extras,
    /// Set this, as a signal handler does, to end the run.
    pub interrupted: Arc<AtomicBool>,
}

/// An error means that the folder has no summary. A rig that fails gives [`Outcome::Error`].
pub fn run(plan: &Plan, options: &Options) -> Result<Summary, RunError> {
    let folder = folder::Folder::claim(&options.out, plan)?;
    let mut session = session::Session::new(plan, options, &folder)?;
    let ending = session.drive();
    let ending = ending.and(session.finish_tables());
    let summary = session.summarise(ending);
    folder.write_summary(&summary)?;
    if let Err(error) = vtsim_report::write(&folder.path) {
        eprintln!("vtctl: the run has no report: {error}");
    }
    Ok(summary)
}
