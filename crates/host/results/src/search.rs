//! `explore.json`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::assertions::Assertion;
use crate::events::Event;
use crate::files::FORMAT;
use crate::findings::Failure;
use crate::summary::Outcome;

/// How long before a fault or a failure it is best to stop the run, unless the run is short.
const LOOK_AHEAD_NS: u64 = 100_000_000;
const MILLISECOND_NS: u64 = 1_000_000;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Exploration {
    format: u32,
    /// Those that shrinking took are not among these.
    pub runs: u64,
    /// One for each cause.
    pub failures: Vec<Finding>,
    pub outcome: Outcome,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    pub warnings: Vec<String>,
    pub scenario: String,
    pub failed_runs: u64,
    pub shrinking_runs: u64,
    pub jobs: usize,
    pub wall_s: f64,
    /// How many were drawn of each kind.
    pub faults: BTreeMap<String, u64>,
    /// In the order of their kinds and names.
    pub assertions: Vec<Tally>,
    pub never_held: Vec<String>,
}

/// The simplest run that is known to fail for one cause.
#[derive(Serialize, Deserialize)]
pub struct Finding {
    pub seed: u64,
    #[serde(rename = "cause")]
    pub cause_text: String,
    /// How many `[[event]]` sections its scenario has.
    pub events: usize,
    /// In the search's folder.
    pub scenario: String,
    /// Whether it has been shrunk to the end, and replayed.
    pub shrunk: bool,
    /// How many faults the seed drew.
    pub faults_drawn: usize,
    /// How many runs failed for this cause, and the seeds of the first few.
    pub runs: u64,
    pub seeds: Vec<u64>,
    /// What is left of the faults.
    pub steps: Vec<Event>,
    pub failure: Failure,
}

/// An assertion over all runs.
#[derive(Serialize, Deserialize)]
pub struct Tally {
    #[serde(flatten)]
    pub total: Assertion,
    /// Of the run in which it first failed, or first held if it cannot fail.
    pub seed: Option<u64>,
}

impl Exploration {
    pub fn new(scenario: String) -> Self {
        Self {
            format: FORMAT,
            scenario,
            ..Self::default()
        }
    }
}

impl Finding {
    pub fn new(seed: u64, failure: &Failure, scenario: String, faults_drawn: usize) -> Self {
        Self {
            seed,
            cause_text: failure.cause_text.clone(),
            events: 0,
            scenario,
            shrunk: false,
            faults_drawn,
            runs: 1,
            seeds: vec![seed],
            steps: Vec::new(),
            failure: failure.clone(),
        }
    }

    /// A time just before its first fault, or its failure if that comes first, for `--until`.
    pub fn just_before(&self) -> String {
        let steps = self.steps.iter().map(|step| step.time_ns);
        let time_ns = steps.fold(self.failure.time_ns, Ord::min);
        let millis = (time_ns - LOOK_AHEAD_NS.min(time_ns / 10)) / MILLISECOND_NS;
        format!("{}s", millis as f64 / 1e3)
    }
}

impl Tally {
    /// With nothing counted yet.
    pub fn new(like: &Assertion) -> Self {
        Self {
            total: Assertion::new(like.kind, like.name.clone()),
            seed: None,
        }
    }

    pub fn add(&mut self, seed: u64, more: &Assertion) {
        let total = &mut self.total;
        total.count += more.count;
        total.held += more.held;
        total.must_be_reached |= more.must_be_reached;
        let (first, new) = match total.kind.can_fail() {
            true => (&mut total.first_failure, &more.first_failure),
            false => (&mut total.first_held, &more.first_held),
        };
        if first.is_none() && new.is_some() {
            first.clone_from(new);
            self.seed = Some(seed);
        }
    }
}
