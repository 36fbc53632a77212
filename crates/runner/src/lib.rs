//! Boots a rig in QEMU, drives one run in it, and writes the run's folder.

mod blueprint;
mod companion;
mod control;
mod delays;
mod description;
mod display;
mod emulation;
mod error;
mod folder;
mod hostlink;
mod machine;
mod memory;
mod monitor;
mod qemu;
mod ranks;
mod recorder;
mod results;
mod saved;
mod session;
mod simulator;
mod summary;
mod traffic;
mod verify;
mod warnings;
mod watch;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use vtsim_plan::Plan;
use vtsim_rig::Dom0Extras;

pub use blueprint::{DOM0_ARGUMENTS, XEN_ARGUMENTS};
pub use control::{Target, ask};
pub use description::describe;
pub use emulation::emulate;
pub use error::RunError;
pub use machine::{Machine, RigKind};
pub use ranks::{check_local_ranks, place_under_mpirun, share};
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
    /// Virtual seconds for each real one, at most.
    pub pace: Option<f64>,
    pub dom0: Dom0Extras,
    /// Set this, as a signal handler does, to end the run.
    pub interrupted: Arc<AtomicBool>,
    /// Set this first if it is not `mpirun` that ends it.
    pub interrupted_by_user: Arc<AtomicBool>,
}

/// An error means that the folder has no summary. A rig that fails gives [`Outcome::Error`].
/// Under `mpirun` only rank 0 has a folder, and so a summary.
pub fn run(plan: &Plan, options: &Options) -> Result<Option<Summary>, RunError> {
    let ranks = place_under_mpirun()
        .map(|place| ranks::Ranks::new(plan, options, place))
        .transpose()?;
    let present = ranks::present(plan, ranks.as_ref());
    memory::check_rigs(plan, options.machine.kind, &[present])?;
    if let Some(ranks @ ranks::Ranks { own: 1.., .. }) = ranks {
        let (own, log) = (
            ranks.own,
            tempfile::NamedTempFile::new().map_err(RunError::io("make a temporary file"))?,
        );
        return match session::Session::new(plan, options, None, Some(ranks), log.path().into())
            .drive()
        {
            Err(RunError::Failed(cause)) => Err(RunError::Failed(format!("rank {own}: {cause}"))),
            ending => ending.map(|()| None),
        };
    }
    let mut recorder = recorder::Recorder::open(plan, options)?;
    recorder.watch.has_several_ranks = ranks.is_some();
    let log = recorder.folder.rig_log();
    let mut session = session::Session::new(plan, options, Some(recorder), ranks, log);
    // A signal to the whole group also ends the programs that help, which then seem to have failed.
    let ending =
        session
            .drive()
            .map_err(|error| match options.interrupted.load(Ordering::Relaxed) {
                true => RunError::Interrupted,
                false => error,
            });
    let ending = match ending {
        // That is how mpirun tells of it.
        Err(RunError::Interrupted)
            if session.ranks.is_some() && !options.interrupted_by_user.load(Ordering::Relaxed) =>
        {
            Err(RunError::Failed(
                "mpirun ended the run: a rank has died, or mpirun was told to".into(),
            ))
        }
        ending => ending,
    };
    session
        .recorder
        .map(|recorder| recorder.close(ending))
        .transpose()
}
