//! What is asked of a worker, and what comes back. Both may cross to another rank.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use serde::{Deserialize, Serialize};
use vtsim_chaos::Fault;
use vtsim_plan::{FrameCounts, Plan};
use vtsim_report::findings::{Assertion, Failure};
use vtsim_runner::{Datapath, Machine, Options, Outcome, RunError, Summary};
use vtsim_software::FileVersions;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Task {
    /// A run of a search. It leaves nothing.
    Trial { seed: u64, faults: Vec<Fault> },
    /// This scenario from its start, as `vtctl run` does it. Only rank 0 has its file.
    Replay { scenario: PathBuf, out: PathBuf },
    /// The run of a sweep that has this number, from 0.
    Point(usize),
}

/// Of a run that passed or failed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Row {
    /// The first, if there is any.
    pub failure: Option<Failure>,
    pub assertions: Vec<Assertion>,
    pub warnings: Vec<String>,
    pub metrics: Vec<(String, f64)>,
    pub virtual_ns: u64,
    pub failed_fast: bool,
    pub frames: FrameCounts,
    /// Real seconds: until the rig went on, and from then to the end.
    pub start_s: f64,
    pub run_s: f64,
}

/// Carries out a task. The flag, once it is set, ends it early.
pub type Perform<'a> = &'a (dyn Fn(&Task, Arc<AtomicBool>) -> Result<Row, RunError> + Sync);

impl Row {
    /// A run that neither passed nor failed is an error, and never a finding.
    pub fn of(summary: Summary) -> Result<Self, RunError> {
        let cause = summary.error.clone().unwrap_or_default();
        match summary.outcome {
            Outcome::Passed | Outcome::Failed => {}
            Outcome::Interrupted => return Err(RunError::Interrupted),
            Outcome::Error if summary.is_bad_input => return Err(RunError::BadInput(cause)),
            Outcome::Error => return Err(RunError::Failed(cause)),
        }
        Ok(Self {
            metrics: summary.metrics().collect(),
            failure: summary.failures.into_iter().next(),
            assertions: summary.assertions,
            warnings: summary.warnings,
            virtual_ns: summary.virtual_ns,
            failed_fast: summary.failed_fast,
            frames: summary.frames,
            start_s: summary.wall_s.boot,
            run_s: summary.wall_s.run,
        })
    }

    pub fn outcome(&self) -> &'static str {
        match self.failure {
            Some(_) => "failed",
            None => "passed",
        }
    }

    pub fn cause(&self) -> &str {
        self.failure.as_ref().map_or("", |failure| &failure.cause)
    }
}

/// Those of `vtctl run --quiet`.
pub fn run_options(plan: &Plan, out: PathBuf, cancelled: Arc<AtomicBool>) -> Options {
    let mut machine = Machine::EXACT;
    if !plan.keeps_virtual_time() {
        machine.datapath = Datapath::Netfilter;
    }
    Options {
        quiet: true,
        interrupted: cancelled,
        ..Options::new(out, machine)
    }
}

/// Call this after a run that has read the user's files for itself. Its result counts only if they
/// are those of all the other runs.
pub fn check_files(versions: &FileVersions) -> Result<(), RunError> {
    match versions.first_changed() {
        None => Ok(()),
        Some(file) => Err(RunError::BadInput(format!(
            "{} has changed since the first run, and no results are mixed with those before; start again",
            file.display()
        ))),
    }
}

/// With what only the nodes' software can tell.
pub fn fitted(mut plan: Plan) -> Result<Plan, RunError> {
    vtsim_software::fit_nodes(&mut plan)?;
    Ok(plan)
}
