//! What the user wants recorded and shown.

use std::path::PathBuf;

use vtsim_plan::{Capturing, VirtualTime};

#[derive(Clone, Default)]
pub struct Options {
    /// The run's folder.
    pub out: PathBuf,
    /// Write frames.csv.
    pub log_frames: bool,
    /// Write tcp.csv.
    pub log_tcp: bool,
    pub capturing: Capturing,
    /// Pause at this time.
    pub pause_at: Option<VirtualTime>,
    /// End soon after the first failure.
    pub fails_fast: bool,
    pub skips_report: bool,
    /// The run's folder lacks these, because its scenario is private.
    pub withheld_permissions: u32,
    /// Show neither progress nor the nodes' output.
    pub quiet: bool,
}
