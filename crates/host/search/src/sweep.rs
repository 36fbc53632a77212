//! A run for each combination of values and seeds, and the table of their results.

use std::collections::BTreeSet;
use std::fs;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use vtsim_chaos::{add_faults, draw};
use vtsim_plan::{Plan, Span};
use vtsim_recorder::{Claim, ProgressLine};
use vtsim_results::files::{REPORT, SWEEP, SWEEP_MARKER, SWEEP_RUNS, SWEEP_TABLE, word};
use vtsim_results::tables::as_text;
use vtsim_results::{Outcome, RunError, Sweep};
use vtsim_runner::{Keep, KeptRig, room_for_rigs};
use vtsim_scenario::{Setting, Source};
use vtsim_software::FileVersions;

use crate::files::{Recorded, is_refusal, replace, replace_json, write_page};
use crate::options::Options;
use crate::pool::{Team, is_leader};
use crate::task::{Row, Task, check_files, fit, run_options};

const RESULTS: [&str; 4] = [SWEEP, SWEEP_TABLE, REPORT, SWEEP_RUNS];
/// A new metric adds a column, so the whole table is written each time.
const SAVE_PERIOD: Duration = Duration::from_secs(2);
const MAX_WARNINGS: usize = 5;

type Figure = fn(&Row) -> u64;
const FIGURES: [(&str, Figure); 9] = [
    ("virtual_ns", |row| row.virtual_ns),
    ("frames_sent", |row| row.frames.sent),
    ("frames_delivered", |row| row.frames.delivered),
    ("dropped_loss", |row| row.frames.dropped.loss),
    ("dropped_queue", |row| row.frames.dropped.queue),
    ("dropped_no_path", |row| row.frames.dropped.no_path),
    ("dropped_down", |row| row.frames.dropped.down),
    ("frames_late", |row| row.frames.late),
    ("warnings", |row| row.warnings.len() as u64),
];

/// A key, and the values that it takes in turn.
#[derive(Clone, Debug)]
pub struct Axis {
    pub key: String,
    pub values: Vec<String>,
}

/// The runs of a sweep. The seeds change fastest, and then the last key.
#[derive(Debug)]
pub struct Grid {
    pub axes: Vec<Axis>,
    pub seeds: Vec<u64>,
}

impl Grid {
    /// None if there are too many to count.
    pub fn runs(&self) -> Option<usize> {
        let mut sizes = self.axes.iter().map(|axis| axis.values.len());
        sizes.try_fold(self.seeds.len(), usize::checked_mul)
    }

    /// The settings and the seed of the run with this number.
    pub fn point(&self, number: usize) -> (Vec<Setting>, u64) {
        let (mut settings, mut rest) = (Vec::new(), number / self.seeds.len());
        for Axis { key, values } in self.axes.iter().rev() {
            let (key, value) = (key.clone(), values[rest % values.len()].clone());
            settings.insert(0, Setting { key, value });
            rest /= values.len();
        }
        (settings, self.seeds[number % self.seeds.len()])
    }

    fn describe(&self, number: usize) -> String {
        let (settings, seed) = self.point(number);
        let settings = settings.iter().map(|setting| format!("{setting}, "));
        format!(
            "run {} ({}seed {seed})",
            number + 1,
            String::from_iter(settings)
        )
    }
}

/// What has been learnt from the plans of all a sweep's runs, before the first begins.
pub struct Inputs {
    /// For how many of the largest rig the machine has memory.
    room: u64,
    versions: FileVersions,
    /// For the runs that start now.
    now: Span,
}

impl Default for Inputs {
    fn default() -> Self {
        Self {
            room: u64::MAX,
            versions: FileVersions::default(),
            now: Span::ZERO,
        }
    }
}

impl Inputs {
    pub fn add(&mut self, plan: &Plan) -> Result<(), RunError> {
        self.room = self.room.min(room_for_rigs(plan)?);
        if plan.scenario.starts_now {
            self.now = plan.scenario.start_date;
        }
        Ok(self.versions.add(&plan.scenario)?)
    }
}

/// It returns as [`crate::explore()`] does. The folder of a run that passed stays only if the sweep
/// `keeps_all`.
pub fn sweep(
    source: &Source,
    grid: &Grid,
    (inputs, keeps_all): (&Inputs, bool),
    options: &Options,
) -> Result<Option<Recorded<Sweep>>, RunError> {
    let (jobs, folder) = (options.jobs(inputs.room)?, &*options.out);
    let claim = || Claim::take(folder, SWEEP_MARKER, &RESULTS, options.withheld_permissions);
    let claim = is_leader().then(claim).transpose()?;
    let team = Team::join(
        options,
        jobs,
        &format!("{grid:?} {}", source.text()),
        inputs.now,
    )?;
    let plans = Plans {
        source,
        now: team.start_date,
        last: Mutex::default(),
    };
    let perform = |rig: &mut KeptRig, task: &Task, cancelled| match *task {
        Task::Point(number) => {
            let out = folder.join(SWEEP_RUNS).join((number + 1).to_string());
            let row = plans
                .of(grid.point(number))
                .and_then(|plan| perform(rig, &plan, (&out, options), cancelled));
            let row = check_files(&inputs.versions).and(row);
            keep_if_of_use(&out, &row, keeps_all).and(row)
        }
        _ => Err(RunError::Failed("a sweep has only points".into())),
    };
    let mut table = Table::new(source, grid, folder);
    let runs = grid.runs().unwrap_or_default();
    let ending = team.work(&perform, |pool| {
        let (mut progress, jobs) = (ProgressLine::new(options.quiet), pool.jobs());
        let text = |sweep: &Sweep| {
            format!(
                "{} of {runs} runs done, {} failed; {jobs} at a time",
                sweep.runs, sweep.failed_runs
            )
        };
        progress.begin();
        progress.show(text(&table.sweep));
        pool.run((0..runs).map(Task::Point), None, |task, result| {
            if let Task::Point(number) = task {
                table.add(number, result)?;
                claim.iter().try_for_each(Claim::discard_earlier)?;
                progress.show(text(&table.sweep));
            }
            Ok(ControlFlow::<()>::Continue(()))
        })
        .map(drop)
    });
    let ending = ending.or_else(|error| options.check_interrupt().and(Err(error)));
    let (claim, ending) = match (claim, ending) {
        (None, ending) => return ending.map(|()| None),
        (Some(claim), Err(error)) if is_refusal(&error, &claim) => return Err(error),
        (Some(claim), ending) => (claim, ending),
    };
    claim.discard_earlier()?;
    // It goes only if it is empty.
    fs::remove_dir(folder.join(SWEEP_RUNS)).ok();
    (table.sweep.outcome, table.sweep.error) =
        Outcome::of(ending.as_ref().err(), table.sweep.failed_runs > 0);
    table.save()?;
    write_page(folder);
    Ok(Some((table.sweep, ending)))
}

/// Makes each run's plan.
struct Plans<'a> {
    source: &'a Source,
    /// For the runs that start now.
    now: Span,
    /// Runs in a row mostly differ only in their seeds, and fitting a plan reads its software.
    last: Mutex<Option<(Vec<Setting>, Plan)>>,
}

impl Plans<'_> {
    fn of(&self, (settings, seed): (Vec<Setting>, u64)) -> Result<Plan, RunError> {
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        let mut plan = match last.take().filter(|(others, _)| *others == settings) {
            Some((_, plan)) => plan,
            None => fit(self.source.scenario_with(&settings))?,
        };
        *last = Some((settings, plan.clone()));
        let scenario = &mut plan.scenario;
        scenario.seed = seed;
        if scenario.starts_now {
            scenario.start_date = self.now;
        }
        add_faults(scenario, &draw(scenario));
        Ok(plan)
    }
}

fn perform(
    rig: &mut KeptRig,
    plan: &Plan,
    (out, options): (&Path, &Options),
    cancelled: Arc<AtomicBool>,
) -> Result<Row, RunError> {
    let withheld = options.withheld_permissions;
    let mut options = run_options(plan, out.into(), cancelled);
    options.recording.withheld_permissions = withheld;
    rig.run(plan, &options, Keep::WarmUp).and_then(Row::of)
}

fn keep_if_of_use(
    out: &Path,
    row: &Result<Row, RunError>,
    keeps_all: bool,
) -> Result<(), RunError> {
    let is_of_no_use = match row {
        Ok(row) => row.failure.is_none() && !keeps_all,
        Err(error) => matches!(error, RunError::Interrupted),
    };
    match is_of_no_use {
        true => fs::remove_dir_all(out).map_err(RunError::writing(out)),
        false => Ok(()),
    }
}

struct Table<'a> {
    grid: &'a Grid,
    folder: &'a Path,
    sweep: Sweep,
    /// Each with its run's number.
    rows: Vec<(usize, Row)>,
    saved: Instant,
}

impl<'a> Table<'a> {
    fn new(source: &Source, grid: &'a Grid, folder: &'a Path) -> Self {
        let keys = grid.axes.iter().map(|axis| axis.key.clone()).collect();
        let figures = FIGURES.map(|(name, _)| name.into()).into();
        Self {
            grid,
            folder,
            sweep: Sweep::new(source.path().display().to_string(), keys, figures),
            rows: Vec::new(),
            saved: Instant::now(),
        }
    }

    fn add(&mut self, number: usize, result: Result<Row, RunError>) -> Result<(), RunError> {
        let (run, sweep) = (self.grid.describe(number), &mut self.sweep);
        let mut row = result.map_err(|error| match error {
            RunError::BadInput(cause) => RunError::BadInput(format!("{run}: {cause}")),
            RunError::Failed(cause) => RunError::Failed(format!("{run}: {cause}")),
            other => other,
        })?;
        sweep.runs += 1;
        sweep.failed_runs += u64::from(row.failure.is_some());
        let failure = row.failure.iter().map(|failure| &failure.text);
        for text in failure
            .chain(row.warnings.iter().map(|it| &it.text))
            .take(1)
        {
            if sweep.warnings.len() < MAX_WARNINGS {
                sweep.warnings.push(format!("{run}: {text}"));
            }
        }
        row.assertions.clear();
        self.rows.push((number, row));
        match self.saved.elapsed() > SAVE_PERIOD {
            true => self.save(),
            false => Ok(()),
        }
    }

    fn save(&mut self) -> Result<(), RunError> {
        self.saved = Instant::now();
        let metrics = self.rows.iter().flat_map(|(_, row)| &row.metrics);
        let names = BTreeSet::from_iter(metrics.map(|(name, _)| name));
        self.sweep.metrics = names.into_iter().cloned().collect();
        let bytes = self.to_csv().map_err(RunError::io("write the table"))?;
        replace(&self.folder.join(SWEEP_TABLE), &bytes)?;
        replace_json(&self.folder.join(SWEEP), &self.sweep)
    }

    fn to_csv(&self) -> csv::Result<Vec<u8>> {
        let (sweep, mut writer) = (&self.sweep, csv::Writer::from_writer(Vec::new()));
        writer.write_record(sweep.columns().map(as_text))?;
        for (number, row) in &self.rows {
            let (settings, seed) = self.grid.point(*number);
            let mut cells = vec![(number + 1).to_string()];
            cells.extend(settings.iter().map(|setting| as_text(&setting.value)));
            cells.extend([
                seed.to_string(),
                word(row.outcome()),
                as_text(row.cause_text()),
            ]);
            cells.extend(sweep.metrics.iter().map(|wanted| {
                let found = row.metrics.iter().find(|(name, _)| name == wanted);
                found
                    .map(|(_, value)| value.to_string())
                    .unwrap_or_default()
            }));
            cells.extend(FIGURES.map(|(_, figure)| figure(row).to_string()));
            writer.write_record(cells)?;
        }
        Ok(writer.into_inner().map_err(|error| error.into_error())?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_has_a_row_for_each_point_and_a_column_for_each_metric() {
        let axis = |key: &str, values: [&str; 2]| Axis {
            key: key.into(),
            values: values.map(String::from).into(),
        };
        let grid = Grid {
            axes: vec![axis("a", ["x", "y"]), axis("b", ["1", "=2"])],
            seeds: vec![7, 9],
        };
        let (folder, source) = (
            tempfile::tempdir().unwrap(),
            Source::new("s.toml".as_ref(), String::new()),
        );
        let mut table = Table::new(&source, &grid, folder.path());
        for number in 0..grid.runs().unwrap() {
            let metrics = vec![(format!("n.m{}", number / 4), 1.5)];
            table
                .add(
                    number,
                    Ok(Row {
                        metrics,
                        ..Row::default()
                    }),
                )
                .unwrap();
        }
        table.save().unwrap();
        let text = fs::read_to_string(folder.path().join(SWEEP_TABLE)).unwrap();
        let lines = Vec::from_iter(text.lines());
        assert_eq!(lines.len(), 1 + 8);
        assert!(lines[0].starts_with("run,a,b,seed,outcome,cause,n.m0,n.m1,virtual_ns"));
        assert!(lines[2].starts_with("2,x,1,9,passed,,1.5,,0"));
        assert!(lines[7].starts_with("7,y,'=2,7,passed,,,1.5,0"));

        let refused = table.add(3, Err(RunError::BadInput("no".into())));
        assert_eq!(
            refused.unwrap_err().to_string(),
            "run 4 (a=x, b==2, seed 9): no"
        );
    }
}
