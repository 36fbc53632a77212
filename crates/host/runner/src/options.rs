//! What the user chose for one run, besides its scenario.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use vtsim_software::Dom0Extras;

use crate::machine::Machine;

#[derive(Clone)]
pub struct Options {
    pub recording: vtsim_recorder::Options,
    pub machine: Machine,
    /// The rig's room for frames in flight, if it is not the usual.
    pub frames_mib: Option<u64>,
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
    pub fn new(recording: vtsim_recorder::Options, machine: Machine) -> Self {
        Self {
            recording,
            machine,
            frames_mib: None,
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
