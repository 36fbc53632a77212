//! What the user chose for one run, besides its scenario.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use vtsim_plan::VirtualTime;
use vtsim_software::Dom0Extras;

use crate::machine::Machine;

#[derive(Clone)]
pub struct Options {
    /// The run's folder.
    pub out: PathBuf,
    pub machine: Machine,
    /// Write frames.csv.
    pub log_frames: bool,
    /// Write a capture for each interface.
    pub capture: bool,
    /// Pause at this time.
    pub pause_at: Option<VirtualTime>,
    /// End soon after the first failure.
    pub fails_fast: bool,
    /// The rig's room for frames in flight, if it is not the usual.
    pub frames_mib: Option<u64>,
    pub writes_report: bool,
    /// The run's folder lacks these, because its scenario is private.
    pub withheld_permissions: u32,
    /// Show neither progress nor the nodes' output.
    pub quiet: bool,
    /// Virtual seconds for each real one, at most.
    pub pace: Option<f64>,
    pub dom0: Dom0Extras,
    /// Set this, as a signal handler does, to end the run.
    pub interrupted: Arc<AtomicBool>,
    /// Set this before `interrupted` if the user ends the run. Under `mpirun`, an interrupt without
    /// it means that a rank has died.
    pub interrupted_by_user: Arc<AtomicBool>,
}

impl Options {
    /// A run that goes to its end, and records no more than it must.
    pub fn new(out: PathBuf, machine: Machine) -> Self {
        Self {
            out,
            machine,
            log_frames: false,
            capture: false,
            pause_at: None,
            fails_fast: false,
            frames_mib: None,
            writes_report: true,
            withheld_permissions: 0,
            quiet: false,
            pace: None,
            dom0: Dom0Extras::default(),
            interrupted: Arc::default(),
            interrupted_by_user: Arc::default(),
        }
    }

    pub(crate) fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }
}
