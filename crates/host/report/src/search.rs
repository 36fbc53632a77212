//! `explore.json`, and the page of a search.

use std::collections::BTreeMap;
use std::path::Path;

use maud::{Markup, html};
use serde::{Deserialize, Serialize};

use crate::findings::{Assertion, Failure};
use crate::folder::{check_format, duration, files, read_json, unreadable};
use crate::frame::{self, troubles};
use crate::{ReportError, assertions};

const FORMAT: u32 = 1;
const MOST_SQUARES: usize = 2000;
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
    /// As in a run's summary, or `running`.
    pub outcome: String,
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
    pub cause: String,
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
    pub steps: Vec<Step>,
    pub failure: Failure,
}

/// As a row of `events.csv`.
#[derive(Serialize, Deserialize)]
pub struct Step {
    pub time_ns: u64,
    node: String,
    event: String,
}

/// An assertion over all runs.
#[derive(Serialize, Deserialize)]
pub struct Tally {
    #[serde(flatten)]
    pub total: Assertion,
    /// Of the run in which it first failed, or first held if it cannot fail.
    seed: Option<u64>,
}

impl Exploration {
    pub fn new(scenario: String) -> Self {
        Self {
            format: FORMAT,
            outcome: "running".into(),
            scenario,
            ..Self::default()
        }
    }
}

impl Finding {
    pub fn new(seed: u64, failure: &Failure, scenario: String, faults_drawn: usize) -> Self {
        Self {
            seed,
            cause: failure.cause.clone(),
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

impl Step {
    pub fn new(time_ns: u64, node: &str, event: String) -> Self {
        Self {
            time_ns,
            node: node.into(),
            event,
        }
    }

    pub fn text(&self) -> String {
        format!("{} {}", self.node, self.event).trim().into()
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

/// What the page needs of a row of `runs.csv`.
#[derive(Deserialize)]
struct Row {
    seed: u64,
    outcome: String,
    cause: String,
    faults: String,
}

fn finding(folder: &Path, number: usize, finding: &Finding) -> Markup {
    let report = format!("failures/{number}/run/{}", files::REPORT);
    let seeds: Vec<_> = finding.seeds.iter().map(u64::to_string).collect();
    html! {
        h3 { (number) ". " (finding.cause) }
        p.note {
            "Runs that failed in this way: " (finding.runs) ". Their seeds: " (seeds.join(", "))
            @if finding.runs > seeds.len() as u64 { " and more" } ". "
            "Faults that seed " (finding.seed) " drew: " (finding.faults_drawn) ". "
            @if finding.shrunk { "This is what shrinking left." } @else { "It has not been shrunk to the end." }
        }
        table {
            @let (before, after): (Vec<_>, Vec<_>) = finding.steps.iter().partition(|step| step.time_ns <= finding.failure.time_ns);
            @for step in before { tr { td.number { (duration(step.time_ns)) } td { (step.text()) } } }
            tr { td.number { (duration(finding.failure.time_ns)) } td.failed { (finding.failure.text) } }
            @for step in after { tr { td.number { (duration(step.time_ns)) } td { (step.text()) } } }
        }
        @if folder.join(&report).is_file() { p { a href=(report) { "The report of this run, with its log" } } }
        pre { "vtctl run " (finding.scenario) " --until " (finding.just_before()) }
    }
}

pub(crate) fn render(folder: &Path) -> Result<Markup, ReportError> {
    let found: Exploration = read_json(&folder.join(files::EXPLORE))?;
    check_format(folder, found.format, FORMAT)?;
    let path = folder.join(files::RUNS);
    let rows = csv::Reader::from_path(&path).map_err(unreadable(&path))?;
    let rows: Result<Vec<Row>, _> = rows.into_deserialize().take(MOST_SQUARES).collect();
    let rows = rows.map_err(unreadable(&path))?;
    let faults = found
        .faults
        .iter()
        .map(|(kind, count)| format!("{count} {kind}"));
    let body = html! {
        (troubles(found.error.as_ref(), &found.warnings))
        dl {
            dt { "Scenario" } dd { (found.scenario) }
            dt { "Runs" } dd { (found.runs) ", of which " (found.failed_runs) " failed; " (found.shrinking_runs) " more for shrinking" }
            dt { "Faults drawn" } dd { @if found.faults.is_empty() { "none" } (Vec::from_iter(faults).join(", ")) }
            dt { "Real time" } dd { (format!("{:.1} s", found.wall_s)) ", with " (found.jobs) " at a time" }
        }
        @if !found.failures.is_empty() { h2 { "Failures" } }
        @for (number, it) in (1..).zip(&found.failures) { (finding(folder, number, it)) }
        (assertions::render(found.assertions.iter().map(|it| (&it.total, it.seed))))
        h2 { "Runs" }
        div.runs {
            @for row in &rows {
                i.bad[row.outcome != "passed"] title={ "seed " (row.seed) " " (row.outcome) " (" (row.faults) ") " (row.cause) } {}
            }
        }
        p.note { "A square for each of the first " (rows.len()) " runs, orange if it failed. " (files::RUNS) " has them all." }
    };
    Ok(frame::page(folder, &found.outcome, &body))
}
