//! What a search has found, and its folder. The files are up to date whenever it has found more.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Instant;

use vtsim_chaos::{Event, Fault, events};
use vtsim_plan::{Fingerprint, Scenario, VirtualTime};
use vtsim_recorder::{Claim, seconds, tell, withhold_permissions};
use vtsim_results::files::{
    BROKEN, EARLIER_SEARCHES, EXPLORE, FAILURES, REPORT, RUNS, SEARCH_MARKER,
};
use vtsim_results::tables::{RunRow, Table, as_text};
use vtsim_results::{
    Assertion, Cause, Exploration, Finding, Outcome, RunError, Tally, WarningKind,
};
use vtsim_scenario::Source;

use crate::files::{Recorded, is_refusal, replace, replace_json, write_page};
use crate::options::Options;
use crate::shrink::Case;
use crate::task::{Row, bad_scenario};

const RESULTS: [&str; 5] = [EXPLORE, REPORT, RUNS, FAILURES, BROKEN];
const WRITE_ROWS: &str = "write runs.csv";
const MAX_WARNINGS: usize = 5;
const MAX_SEEDS: usize = 20;

pub struct Record<'a> {
    source: &'a Source,
    scenario: &'a Scenario,
    found_with: Fingerprint,
    folder: &'a Path,
    claim: Claim,
    rows: Table<RunRow>,
    pub found: Exploration,
    /// Those of the warnings that are kept.
    warning_kinds: Vec<WarningKind>,
    /// How many runs ended before any of their faults began.
    unhit_runs: u64,
    began: Instant,
}

impl<'a> Record<'a> {
    /// `found_with` may have to build the rig, so it is asked only once the folder has been claimed.
    pub fn open(
        source: &'a Source,
        scenario: &'a Scenario,
        options: &'a Options,
        found_with: impl FnOnce() -> Result<Fingerprint, RunError>,
    ) -> Result<Self, RunError> {
        let folder = &*options.out;
        // This refuses a scenario whose failures could not be written.
        source.pinned(scenario, None).map_err(bad_scenario)?;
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
        let mut record = Self {
            source,
            scenario,
            found_with: found_with()?,
            folder,
            claim,
            rows: Table::create(&folder.join(RUNS)).map_err(RunError::io(WRITE_ROWS))?,
            found: Exploration::new(source.path().display().to_string()),
            warning_kinds: Vec::new(),
            unhit_runs: 0,
            began: Instant::now(),
        };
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
            if self.warning_kinds.len() < MAX_WARNINGS
                && !self.warning_kinds.contains(&warning.kind)
            {
                self.warning_kinds.push(warning.kind.clone());
                self.found
                    .warnings
                    .push(format!("{} (seed {seed})", warning.text));
            }
        }
        if let Some(finding) = row
            .failure
            .as_ref()
            .and_then(|it| self.finding_with(&it.cause))
        {
            finding.runs += 1;
            finding
                .seeds
                .extend(Some(seed).filter(|_| finding.runs <= MAX_SEEDS as u64));
        }
        let added = self.rows.add(RunRow {
            seed,
            outcome: row.outcome(),
            cause: as_text(row.cause_text()),
            faults: kinds.join(" "),
            warnings: row.warnings.len(),
            virtual_ns: row.virtual_ns,
            start_s: row.start_s,
            run_s: row.run_s,
        });
        added
            .and_then(|()| self.rows.flush())
            .map_err(RunError::io(WRITE_ROWS))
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

    pub fn finding_with(&mut self, cause: &Cause) -> Option<&mut Finding> {
        let mut findings = self.found.failures.iter_mut();
        findings.find(|finding| finding.failure.cause == *cause)
    }

    /// Makes this the case that stands for its cause. Returns the path of its scenario.
    pub fn keep(&mut self, case: &Case) -> Result<PathBuf, RunError> {
        let cause = &case.failure.cause;
        let mut events = events(self.scenario, &case.faults);
        events.retain(|event| event.at <= case.end);
        if self.finding_with(cause).is_none() {
            let file = format!("{FAILURES}/{}/scenario.toml", self.found.failures.len() + 1);
            let finding = Finding::new(case.seed, &case.failure, file, case.faults.len());
            self.found.failures.push(finding);
        }
        let (scenario, scripted) = (
            self.scenario,
            self.source.event_count().map_err(bad_scenario)?,
        );
        let steps = events.iter().flat_map(|event| {
            event
                .actions
                .iter()
                .map(|action| vtsim_results::Event::of(scenario, event.at, action))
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
        self.write_scenario(BROKEN, heading, seed, &events(self.scenario, faults))
    }

    fn write_scenario(
        &self,
        file: &str,
        heading: &str,
        seed: u64,
        events: &[Event],
    ) -> Result<PathBuf, RunError> {
        let scenario = Scenario {
            seed,
            ..self.scenario.clone()
        };
        let heading = heading.replace(char::is_control, " ");
        let pinned = self.source.pinned(&scenario, Some(&self.found_with));
        let mut text = format!("# {heading}\n\n{}", pinned.map_err(bad_scenario)?);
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

    pub fn save(&mut self) -> Result<(), RunError> {
        let found = &mut self.found;
        found.wall_s = seconds(self.began.elapsed());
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
        (found.outcome, found.error) =
            Outcome::of(ending.as_ref().err(), found.failed_runs > 0 || is_unproven);
        self.save()?;
        write_page(self.folder);
        Ok((self.found, ending))
    }
}
