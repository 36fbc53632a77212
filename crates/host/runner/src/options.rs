//! What the user chose for one run, besides its scenario.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use vtsim_rig::Dom0Extras;

use crate::machine::Machine;

#[derive(Clone)]
pub struct Options {
    /// The run's folder.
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
    pub(crate) fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }
}
