//! What a search has found, and its folder. The files are up to date whenever it has found more.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Instant;

use vtsim_chaos::{Event, Fault, events};
use vtsim_plan::{Plan, VirtualTime};
use vtsim_report::files::{EXPLORE, REPORT, RUNS};
use vtsim_report::findings::Assertion;
use vtsim_report::search::{Exploration, Finding, Step, Tally};
use vtsim_rig::Builder;
use vtsim_runner::{
    BuildDisplay, Claim, RunError, as_text, describe_action, tell, withhold_permissions,
};
use vtsim_scenario::Source;
use vtsim_software::{SEARCH_MARKER, fingerprint};

use crate::files::{Recorded, is_refusal, outcome_of, replace, replace_json, write_page};
use crate::options::Options;
use crate::shrink::Case;
use crate::task::Row;

const FAILURES: &str = "failures";
/// The scenario of a run in which the rig failed.
const BROKEN: &str = "error.toml";
const RESULTS: [&str; 5] = [EXPLORE, REPORT, RUNS, FAILURES, BROKEN];
/// Has the earlier searches that found a failure, by number.
const EARLIER_SEARCHES: &str = "earlier";
const COLUMNS: [&str; 8] = [
    "seed",
    "outcome",
    "cause",
    "faults",
    "warnings",
    "virtual_ns",
    "start_s",
    "run_s",
];
const WRITE_ROWS: &str = "write runs.csv";
const MOST_WARNINGS: usize = 5;
const MOST_SEEDS: usize = 20;

pub struct Record<'a> {
    source: &'a Source,
    /// With what its failures are found with.
    plan: Plan,
    folder: &'a Path,
    claim: Claim,
    rows: csv::Writer<File>,
    pub found: Exploration,
    /// The warnings that are kept, without their digits, which differ from run to run.
    warning_kinds: BTreeSet<String>,
    /// How many runs ended before any of their faults began.
    unhit_runs: u64,
    began: Instant,
}

impl<'a> Record<'a> {
    pub fn open(source: &'a Source, plan: &Plan, options: &'a Options) -> Result<Self, RunError> {
        let folder = &*options.out;
        // This refuses a scenario whose failures could not be written.
        source.pinned(plan)?;
        let (own, failures) = (
            source.path().canonicalize(),
            folder.join(FAILURES).canonicalize(),
        );
        if own.is_ok_and(|own| failures.is_ok_and(|failures| own.starts_with(failures))) {
            let cause = "has the scenario among its failures; choose another with --out";
            return Err(RunError::BadInput(format!("{} {cause}", folder.display())));
        }
        let claim = Claim::take(
            folder,
            SEARCH_MARKER,
            &RESULTS,
            options.withheld_permissions,
        )?;
        let builder = Builder::new(options.interrupted.clone(), &BuildDisplay);
        let mut record = Self {
            source,
            plan: Plan {
                found_with: Some(fingerprint(&builder, plan)?),
                ..plan.clone()
            },
            folder,
            claim,
            rows: csv::Writer::from_path(folder.join(RUNS)).map_err(RunError::io(WRITE_ROWS))?,
            found: Exploration::new(source.path().display().to_string()),
            warning_kinds: BTreeSet::new(),
            unhit_runs: 0,
            began: Instant::now(),
        };
        record.write_row(COLUMNS.map(String::from))?;
        record.save().map(|()| record)
    }

    /// Makes way for this search. A failure may have taken hours to find, so none is removed.
    fn replace_earlier(&self) -> Result<(), RunError> {
        let Some(earlier) = self.claim.earlier().filter(|it| it.join(FAILURES).is_dir()) else {
            return self.claim.discard_earlier();
        };
        let searches = self.folder.join(EARLIER_SEARCHES);
        let mut places = (1_u64..).map(|number| searches.join(number.to_string()));
        let place = places.find(|place| !place.exists()).unwrap_or_default();
        let moved = fs::create_dir_all(&searches).and_then(|()| fs::rename(earlier, &place));
        moved.map_err(RunError::writing(&searches))?;
        tell(format!(
            "vtctl: the earlier search and its failures are now in {}",
            place.display()
        ));
        Ok(())
    }

    pub fn add_run(&mut self, seed: u64, faults: &[Fault], row: &Row) -> Result<(), RunError> {
        self.replace_earlier()?;
        self.found.runs += 1;
        self.found.failed_runs += u64::from(row.failure.is_some());
        let kinds: Vec<_> = faults
            .iter()
            .map(|fault| fault.effect.kind().name())
            .collect();
        for &kind in &kinds {
            *self.found.faults.entry(kind.into()).or_default() += 1;
        }
        let is_unhit = |first: &Fault| first.start.as_nanos() > row.virtual_ns;
        self.unhit_runs += u64::from(faults.first().is_some_and(is_unhit));
        for assertion in &row.assertions {
            self.add_assertion(seed, assertion);
        }
        for warning in &row.warnings {
            let kind = warning.replace(|letter: char| letter.is_ascii_digit(), "");
            if self.warning_kinds.len() < MOST_WARNINGS && self.warning_kinds.insert(kind) {
                self.found.warnings.push(format!("{warning} (seed {seed})"));
            }
        }
        if let Some(finding) = self.finding_with(row.cause()) {
            finding.runs += 1;
            finding
                .seeds
                .extend(Some(seed).filter(|_| finding.runs <= MOST_SEEDS as u64));
        }
        self.write_row([
            seed.to_string(),
            row.outcome().into(),
            as_text(row.cause()),
            kinds.join(" "),
            row.warnings.len().to_string(),
            row.virtual_ns.to_string(),
            row.start_s.to_string(),
            row.run_s.to_string(),
        ])
    }

    fn add_assertion(&mut self, seed: u64, more: &Assertion) {
        let all = &mut self.found.assertions;
        let key = (more.kind, &more.name);
        let found = all.binary_search_by(|it| (it.total.kind, &it.total.name).cmp(&key));
        let place = found.unwrap_or_else(|place| {
            all.insert(place, Tally::new(more));
            place
        });
        all[place].add(seed, more);
    }

    pub fn finding_with(&mut self, cause: &str) -> Option<&mut Finding> {
        let mut findings = self.found.failures.iter_mut();
        findings.find(|finding| finding.cause == cause)
    }

    /// Makes this the case that stands for its cause. Returns the path of its scenario.
    pub fn keep(&mut self, case: &Case) -> Result<PathBuf, RunError> {
        let cause = &case.failure.cause;
        let mut events = events(&self.plan, &case.faults);
        events.retain(|event| event.at <= case.end);
        if self.finding_with(cause).is_none() {
            let file = format!("{FAILURES}/{}/scenario.toml", self.found.failures.len() + 1);
            let finding = Finding::new(case.seed, &case.failure, file, case.faults.len());
            self.found.failures.push(finding);
        }
        let (plan, scripted) = (&self.plan, self.source.event_count()?);
        let steps = events.iter().flat_map(|event| {
            event.actions.iter().map(|action| {
                let (node, event_text) = describe_action(plan, action);
                Step::new(event.at.as_nanos(), node, event_text)
            })
        });
        let steps = steps.collect();
        let finding = self.finding_with(cause).expect("it has just been added");
        finding.events = scripted + events.len();
        finding.steps = steps;
        finding.failure = case.failure.clone();
        let file = finding.scenario.clone();
        let heading = format!(
            "This fails at {}: {cause}",
            VirtualTime::from_nanos(case.failure.time_ns)
        );
        let path = self.write_scenario(&file, &heading, case.seed, &events)?;
        self.save().map(|()| path)
    }

    /// Returns its path.
    pub fn keep_broken(&self, seed: u64, faults: &[Fault]) -> Result<PathBuf, RunError> {
        let heading = "The rig failed in this run";
        self.write_scenario(BROKEN, heading, seed, &events(&self.plan, faults))
    }

    fn write_scenario(
        &self,
        file: &str,
        heading: &str,
        seed: u64,
        events: &[Event],
    ) -> Result<PathBuf, RunError> {
        let plan = Plan {
            seed,
            ..self.plan.clone()
        };
        let heading = heading.replace(char::is_control, " ");
        let mut text = format!("# {heading}\n\n{}", self.source.pinned(&plan)?);
        for event in events {
            text += &format!("\n{event}");
        }
        let path = self.folder.join(file);
        let folder = path.parent().unwrap_or(self.folder);
        fs::create_dir_all(folder).map_err(RunError::writing(folder))?;
        replace(&path, text.as_bytes())?;
        // It may be copied from here.
        withhold_permissions(&path, self.source.withheld_permissions())
            .map_err(RunError::writing(&path))?;
        Ok(path)
    }

    fn write_row(&mut self, row: [String; COLUMNS.len()]) -> Result<(), RunError> {
        self.rows
            .write_record(row)
            .map_err(RunError::io(WRITE_ROWS))?;
        self.rows.flush().map_err(RunError::io(WRITE_ROWS))
    }

    pub fn save(&mut self) -> Result<(), RunError> {
        let found = &mut self.found;
        found.wall_s = (self.began.elapsed().as_secs_f64() * 1e3).round() / 1e3;
        let never_held = found.assertions.iter().filter(|it| it.total.never_held());
        found.never_held = never_held.map(|it| it.total.name.clone()).collect();
        replace_json(&self.folder.join(EXPLORE), found)
    }

    /// A search that was refused leaves the earlier one in place.
    pub fn close(
        mut self,
        ending: Result<(), RunError>,
        requires_sometimes: bool,
    ) -> Result<Recorded<Exploration>, RunError> {
        let ending = match ending {
            Err(error) if is_refusal(&error, &self.claim) => return Err(error),
            ending => ending,
        };
        self.replace_earlier()?;
        let found = &mut self.found;
        if self.unhit_runs * 2 > found.runs {
            found.warnings.push(format!(
                "warning: {} of {} runs ended before their first fault; move `from` and `until` in [chaos], or let the runs go on for longer",
                self.unhit_runs, found.runs
            ));
        }
        let is_unproven =
            requires_sometimes && (found.assertions.iter()).any(|it| it.total.never_held());
        (found.outcome, found.error) = outcome_of(&ending, found.failed_runs > 0 || is_unproven);
        self.save()?;
        write_page(self.folder);
        Ok((self.found, ending))
    }
}
