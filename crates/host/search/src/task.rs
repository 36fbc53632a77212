//! What is asked of a worker, and what comes back. Both may cross to another rank.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use serde::{Deserialize, Serialize};
use vtsim_chaos::Fault;
use vtsim_plan::{FrameCounts, Plan, Scenario, Scheduler};
use vtsim_protocol::daemon::Datapath;
use vtsim_recorder::Record;
use vtsim_results::{Assertion, Failure, Outcome, RunError, Warning};
use vtsim_runner::{KeptRig, Machine, Options};
use vtsim_scenario::ScenarioError;
use vtsim_software::FileVersions;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Task {
    /// A run of a search. It leaves nothing.
    Trial {
        seed: u64,
        faults: Vec<Fault>,
        /// Whether the next trials will have the same seed, and may start in this one's midst.
        is_shrinking: bool,
    },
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
    pub warnings: Vec<Warning>,
    /// Each is named `NODE.NAME`.
    pub metrics: Vec<(String, f64)>,
    pub virtual_ns: u64,
    pub failed_fast: bool,
    pub frames: FrameCounts,
    /// Real seconds: until the rig went on, and from then to the end.
    pub start_s: f64,
    pub run_s: f64,
}

/// Carries out a task, with the rig of its job. The flag, once it is set, ends it early.
pub type Perform<'a> =
    &'a (dyn Fn(&mut KeptRig, &Task, Arc<AtomicBool>) -> Result<Row, RunError> + Sync);

impl Row {
    /// A run that neither passed nor failed is an error, and never a finding.
    pub fn of(Record { summary, error, .. }: Record) -> Result<Self, RunError> {
        match error {
            Some(error @ RunError::FramesOverflowed(_)) => {
                return Err(RunError::Failed(error.to_string()));
            }
            Some(error) => return Err(error),
            None => {}
        }
        let metrics = summary.nodes.iter().flat_map(|(node, it)| {
            it.metrics
                .iter()
                .map(move |(name, value)| (format!("{node}.{name}"), *value))
        });
        let warnings = summary.warning_kinds.into_iter().zip(summary.warnings);
        Ok(Self {
            metrics: metrics.collect(),
            failure: summary.failures.into_iter().next(),
            assertions: summary.assertions,
            warnings: warnings
                .map(|(kind, text)| Warning { kind, text })
                .collect(),
            virtual_ns: summary.virtual_ns,
            failed_fast: summary.failed_fast,
            frames: summary.frames,
            start_s: summary.wall_s.boot,
            run_s: summary.wall_s.run,
        })
    }

    pub fn outcome(&self) -> Outcome {
        Outcome::of(None, self.failure.is_some()).0
    }

    pub fn cause_text(&self) -> &str {
        self.failure
            .as_ref()
            .map_or("", |failure| &failure.cause_text)
    }
}

/// Those of `vtctl run --quiet`.
pub fn run_options(plan: &Plan, out: PathBuf, cancelled: Arc<AtomicBool>) -> Options {
    let mut machine = Machine::EXACT;
    if !plan.keeps_virtual_time() {
        machine.datapath = Datapath::Netfilter;
    }
    Options {
        interrupted: cancelled,
        ..Options::new(
            vtsim_recorder::Options {
                out,
                quiet: true,
                ..Default::default()
            },
            machine,
        )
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

pub fn bad_scenario(error: ScenarioError) -> RunError {
    RunError::BadInput(error.to_string())
}

pub fn fit(read: Result<Scenario, ScenarioError>) -> Result<Plan, RunError> {
    Ok(vtsim_software::fit(
        read.map_err(bad_scenario)?,
        Scheduler::Nsx,
    )?)
}
