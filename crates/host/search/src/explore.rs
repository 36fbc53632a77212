//! Tries seed after seed. Each new kind of failure is shrunk, and then replayed from its own file.

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use vtsim_chaos::{add_faults, draw};
use vtsim_plan::{Plan, Scenario};
use vtsim_recorder::ProgressLine;
use vtsim_results::{Exploration, RunError};
use vtsim_rig::Builder;
use vtsim_runner::{BuildDisplay, Keep, KeptRig, private_folder, room_for_rigs, run_alone};
use vtsim_scenario::Source;
use vtsim_software::{FileVersions, fingerprint};

use crate::files::Recorded;
use crate::options::Options;
use crate::pool::{Pool, Team, is_leader};
use crate::record::Record;
use crate::shrink::{Case, shrink};
use crate::task::{Row, Task, check_files, fit, run_options};

/// When a search ends, and what it makes of its runs.
pub struct Rules {
    pub runs: Option<u64>,
    /// Real time. Shrinking may go past it.
    pub time: Option<Duration>,
    /// Otherwise it also ends at the first failure.
    pub keeps_going: bool,
    pub shrinks: bool,
    /// Whether an assertion that should hold at least once, and never does, fails the search.
    pub requires_sometimes: bool,
}

/// The seeds count up from the plan's. An error means that nothing was recorded. Under `mpirun`
/// only rank 0 has a record.
pub fn explore(
    source: &Source,
    plan: &Plan,
    rules: &Rules,
    options: &Options,
) -> Result<Option<Recorded<Exploration>>, RunError> {
    let deadline = rules.time.map(|time| Instant::now() + time);
    let jobs = options.jobs(room_for_rigs(plan)?)?;
    let builder = Builder::new(options.interrupted.clone(), &BuildDisplay);
    let found_with = || Ok(fingerprint(&builder, &plan.scenario)?);
    let record = is_leader().then(|| Record::open(source, &plan.scenario, options, found_with));
    let mut record = record.transpose()?;
    let mut versions = FileVersions::default();
    versions.add(&plan.scenario)?;
    let progress = ProgressLine::new(options.quiet || !is_leader());
    progress.begin();
    progress.tell("booting what every run shares");

    let work = format!("{:?}", plan.portable());
    let ending = Team::join(options, jobs, &work, plan.scenario.start_date).and_then(|team| {
        let mut plan = plan.clone();
        (plan.scenario.start_date, plan.scenario.found_with) = (team.start_date, None);
        let plan = &plan;
        let perform = |rig: &mut KeptRig, task: &Task, cancelled| {
            perform(plan, rig, &versions, task, cancelled)
        };
        team.work(&perform, |pool| {
            let mut search = Search {
                scenario: &plan.scenario,
                rules,
                deadline,
                record: record.as_mut().expect("the leader has one"),
                versions: &versions,
                progress,
            };
            search.run(pool)
        })
    });
    // A signal to the whole process group makes vtctl's children seem to have failed.
    let ending = ending.or_else(|error| options.check_interrupt().and(Err(error)));
    match record {
        Some(record) => record.close(ending, rules.requires_sometimes).map(Some),
        None => ending.map(|()| None),
    }
}

fn perform(
    plan: &Plan,
    rig: &mut KeptRig,
    versions: &FileVersions,
    task: &Task,
    cancelled: Arc<AtomicBool>,
) -> Result<Row, RunError> {
    let options = |plan: &Plan, out: &Path| {
        let mut options = run_options(plan, out.into(), cancelled);
        options.recording.fails_fast = true;
        options.recording.skips_report = !matches!(task, Task::Replay { .. });
        options
    };
    Row::of(match task {
        Task::Trial {
            seed,
            faults,
            is_shrinking,
        } => {
            let (mut plan, folder) = (plan.clone(), private_folder()?);
            add_faults(&mut plan.scenario, faults);
            plan.scenario.seed = *seed;
            let options = options(&plan, folder.path());
            let keep = if *is_shrinking {
                Keep::Throughout
            } else {
                Keep::WarmUp
            };
            let starts = rig.starts();
            let record = rig.run(&plan, &options, keep);
            if rig.starts() > starts {
                check_files(versions)?;
            }
            record?
        }
        Task::Replay { scenario, out } => {
            // It is to show that the failure needs no checkpoint, and the job has memory for one rig.
            rig.stop();
            let plan = fit(vtsim_scenario::load(scenario))?;
            run_alone(&plan, &options(&plan, out))?
        }
        Task::Point(_) => return Err(RunError::Failed("a search has no points".into())),
    })
}

struct Search<'s, 'a> {
    scenario: &'s Scenario,
    rules: &'a Rules,
    deadline: Option<Instant>,
    record: &'s mut Record<'a>,
    versions: &'s FileVersions,
    progress: ProgressLine,
}

impl Search<'_, '_> {
    fn run(&mut self, pool: &mut Pool) -> Result<(), RunError> {
        self.record.found.jobs = pool.jobs();
        self.progress.show(self.progress_text());
        let mut next_seed = Some(self.scenario.seed);
        while let Some(case) = self.find_new_failure(pool, next_seed)? {
            next_seed = case.seed.checked_add(1);
            self.examine(pool, case)?;
            if !self.rules.keeps_going || self.deadline.is_some_and(|at| Instant::now() >= at) {
                break;
            }
        }
        Ok(())
    }

    fn find_new_failure(
        &mut self,
        pool: &mut Pool,
        first_seed: Option<u64>,
    ) -> Result<Option<Case>, RunError> {
        let left = self
            .rules
            .runs
            .map_or(u64::MAX, |runs| runs - self.record.found.runs);
        let seeds = first_seed.into_iter().flat_map(|first| first..=u64::MAX);
        let mut scenario = self.scenario.clone();
        let trials = seeds.zip(0..left).map(|(seed, _)| {
            scenario.seed = seed;
            let faults = draw(&scenario);
            Task::Trial {
                seed,
                faults,
                is_shrinking: false,
            }
        });
        pool.run(trials, self.deadline, |task, result| {
            let Task::Trial { seed, faults, .. } = &task else {
                return Ok(ControlFlow::Continue(()));
            };
            let row = match result {
                Err(RunError::Failed(cause)) => {
                    let file = self.record.keep_broken(*seed, faults)?;
                    let cause = format!("with seed {seed}, as in {}: {cause}", file.display());
                    return Err(RunError::Failed(cause));
                }
                result => result?,
            };
            let is_new = row
                .failure
                .as_ref()
                .is_some_and(|it| self.record.finding_with(&it.cause).is_none());
            self.record.add_run(*seed, faults, &row)?;
            self.progress.show(self.progress_text());
            Ok(match Case::of(task, &row) {
                Some(case) if is_new => ControlFlow::Break(case),
                _ => ControlFlow::Continue(()),
            })
        })
    }

    fn progress_text(&self) -> String {
        let found = &self.record.found;
        let of = self.rules.runs.map(|runs| format!(" of {runs}"));
        format!(
            "{}{} runs done, {} failed; {} at a time",
            found.runs,
            of.unwrap_or_default(),
            found.failed_runs,
            found.jobs
        )
    }

    fn examine(&mut self, pool: &mut Pool, mut case: Case) -> Result<(), RunError> {
        let cause = case.failure.cause.clone();
        self.progress
            .tell(&format!("seed {} fails: {cause}", case.seed));
        let mut scenario = self.record.keep(&case)?;
        if let Some(chaos) = self.scenario.chaos.as_ref().filter(|_| self.rules.shrinks) {
            case = shrink(pool, chaos, case, |best, tries| {
                let left = best.faults.len();
                self.progress.show(format!(
                    "shrinking: {tries} tries done; faults left: {left}"
                ));
                self.record.found.shrinking_runs += 1;
                self.record.keep(best).map(drop)
            })?;
            scenario = self.record.keep(&case)?;
        }
        self.progress.show("replaying it from its start".into());
        let replay = Task::Replay {
            out: scenario.with_file_name("run"),
            scenario: scenario.clone(),
        };
        let again = pool.run([replay].into_iter(), None, |_, result| {
            Ok(ControlFlow::Break(result?.failure))
        })?;
        if again.flatten().as_ref() != Some(&case.failure) {
            let changed = self.versions.first_changed();
            let changed = changed.map(|file| format!("; {} has changed meanwhile", file.display()));
            return Err(RunError::Failed(format!(
                "{} does not fail from its start as it did in the search{}",
                scenario.display(),
                changed.unwrap_or_default()
            )));
        }
        if let Some(finding) = self.record.finding_with(&cause) {
            finding.shrunk = self.rules.shrinks;
        }
        self.record.save()
    }
}

#[cfg(test)]
mod tests;
