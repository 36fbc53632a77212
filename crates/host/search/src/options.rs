//! What the user chose for a search or a sweep.

use std::env;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::available_parallelism;

use vtsim_results::RunError;
use vtsim_runner::place_under_mpirun;

#[derive(Default)]
pub struct Options {
    pub out: PathBuf,
    /// How many runs this process has going at once. None leaves that to the machine.
    pub jobs: Option<u16>,
    /// Show no progress.
    pub quiet: bool,
    /// These three are as for one run.
    pub withheld_permissions: u32,
    pub interrupted: Arc<AtomicBool>,
    pub interrupted_by_user: Arc<AtomicBool>,
}

impl Options {
    /// An error if the search is to end now.
    pub(crate) fn check_interrupt(&self) -> Result<(), RunError> {
        if !self.interrupted.load(Ordering::Relaxed) {
            return Ok(());
        }
        // That is how mpirun tells of a dead rank.
        match place_under_mpirun().is_some() && !self.interrupted_by_user.load(Ordering::Relaxed) {
            true => Err(RunError::Failed(
                "mpirun ended the search: a rank has died, or mpirun was told to".into(),
            )),
            false => Err(RunError::Interrupted),
        }
    }

    /// The machine's memory has `room` for that many rigs. Its ranks share that, and its cores.
    pub(crate) fn jobs(&self, room: u64) -> Result<usize, RunError> {
        let ranks = env::var("OMPI_COMM_WORLD_LOCAL_SIZE").ok();
        let ranks = ranks
            .and_then(|it| it.parse().ok())
            .unwrap_or(1_usize)
            .max(1);
        let room = (usize::try_from(room).unwrap_or(usize::MAX) / ranks).max(1);
        match self.jobs.map(usize::from) {
            Some(jobs) if jobs > room => Err(RunError::BadInput(format!(
                "this machine has memory for {room} runs of the scenario at once, not for {jobs}; give fewer --jobs"
            ))),
            Some(jobs) => Ok(jobs),
            None => Ok((available_parallelism().map_or(1, usize::from) / ranks).clamp(1, room)),
        }
    }
}

#[test]
fn there_are_never_more_jobs_than_there_is_memory_for() {
    let jobs = |jobs, room| {
        Options {
            jobs,
            ..Options::default()
        }
        .jobs(room)
    };
    assert_eq!(jobs(None, 1).unwrap(), 1);
    assert_eq!(jobs(Some(3), 3).unwrap(), 3);
    assert!(matches!(jobs(Some(4), 3), Err(RunError::BadInput(_))));
}
