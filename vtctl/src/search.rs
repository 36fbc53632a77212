//! `explore` and `sweep`.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use vtsim_plan::Span;
use vtsim_recorder::{describe_assertions, tell};
use vtsim_results::files::{REPORT, SWEEP_TABLE, word};
use vtsim_results::{Exploration, Finding};
use vtsim_rig::logs::printable;
use vtsim_scenario::{Setting, Source, split_values};
use vtsim_search::{Axis, Grid, Inputs, Options, Rules};

use crate::arguments::{Explore, ManyRuns, Sweep};
use crate::check::{EXACT, load, tell_notes};
use crate::exit::{Exit, Status, say};
use crate::run::{check_plan, default_folder};
use crate::signals::{catch_interrupts, catch_those_of_the_user};

const DEFAULT_RUNS: u64 = 100;
const MAX_SWEPT_RUNS: usize = 100_000;

fn refuse(cause: String) -> Exit {
    Exit::new(Status::BadInput, cause)
}

/// The folder's default name has this `ending`.
fn options(many: &ManyRuns, source: &Source, ending: &str) -> Result<Options, Exit> {
    Ok(Options {
        out: many
            .out
            .clone()
            .unwrap_or(default_folder(&many.file, ending)),
        jobs: many.jobs,
        quiet: many.quiet,
        withheld_permissions: source.withheld_permissions(),
        interrupted_by_user: catch_those_of_the_user()?,
        interrupted: catch_interrupts()?,
    })
}

pub fn explore(arguments: &Explore) -> Result<(), Exit> {
    let source = Source::read(&arguments.many.file)?;
    let mut plan = load(&source, &arguments.set, EXACT)?;
    let source = source.with(&arguments.set)?;
    check_plan(&plan, Some("a search".into())).map_err(refuse)?;
    if arguments.time == Some(Span::ZERO) {
        return Err(refuse("--time must be more than 0".into()));
    }
    tell_notes(source.path(), &plan);
    if plan.scenario.chaos.is_none() {
        let file = source.path().display();
        tell(format!(
            "{file}: note: it has no [chaos], so only the seed will vary"
        ));
        plan.scenario.is_strict = source.strict()?.unwrap_or(true);
    }
    plan.scenario.seed = arguments.seed.unwrap_or(plan.scenario.seed);
    let rules = Rules {
        runs: arguments
            .runs
            .or(arguments.time.is_none().then_some(DEFAULT_RUNS)),
        time: arguments
            .time
            .map(|time| Duration::from_nanos(time.as_nanos())),
        keeps_going: arguments.keep_going,
        shrinks: !arguments.no_shrink,
        requires_sometimes: arguments.require_sometimes,
    };
    let options = options(&arguments.many, &source, ".explore")?;
    let Some((found, ending)) = vtsim_search::explore(&source, &plan, &rules, &options)? else {
        return Ok(());
    };
    show_exploration(&found, &rules, &options.out);
    Exit::conclude(ending.err(), found.outcome)
}

fn show_exploration(found: &Exploration, rules: &Rules, folder: &Path) {
    let totals = found.assertions.iter().map(|tally| tally.total.clone());
    let mut lines = found.warnings.clone();
    lines.extend(describe_assertions(&Vec::from_iter(totals)));
    for (number, finding) in (1..).zip(&found.failures) {
        lines.extend(describe_finding(number, finding, rules, folder));
    }
    if rules.requires_sometimes && !found.never_held.is_empty() {
        lines.push(format!(
            "--require-sometimes: {} never held",
            found.never_held.len()
        ));
    }
    lines.push(format!(
        "{}: {} of {} runs failed, in {:.1} s",
        word(found.outcome),
        found.failed_runs,
        found.runs,
        found.wall_s
    ));
    lines.push(format!("results: {}", folder.join(REPORT).display()));
    say(printable(lines.join("\n")));
}

fn describe_finding(number: usize, finding: &Finding, rules: &Rules, folder: &Path) -> Vec<String> {
    let state = match (finding.shrunk, finding.steps.is_empty()) {
        (_, true) => "which needs no fault",
        _ if !rules.shrinks => "with its faults as drawn",
        (true, _) => "shrunk to",
        (false, _) => "shrunk only as far as",
    };
    let mut lines = vec![format!(
        "failure {number}, with seed {}, {state}:",
        finding.seed
    )];
    for step in &finding.steps {
        let time = Span::from_nanos(step.time_ns).to_string();
        lines.push(format!("  {time:>8}  {}", step.line()));
    }
    lines.push(format!("  {}", finding.failure.text));
    lines.push(format!(
        "  to look: vtctl run {} --until {}",
        shell_words::quote(&folder.join(&finding.scenario).to_string_lossy()),
        finding.just_before()
    ));
    lines
}

pub fn sweep(arguments: &Sweep) -> Result<(), Exit> {
    let source = Source::read(&arguments.many.file)?;
    let seeds = match &arguments.seeds {
        Some(text) => seeds(text).map_err(|cause| refuse(format!("--seeds {text}: {cause}")))?,
        None => vec![source.scenario()?.seed],
    };
    let axes = axes(&arguments.set).map_err(refuse)?;
    let grid = Grid { axes, seeds };
    let runs = grid.runs().filter(|&runs| runs <= MAX_SWEPT_RUNS);
    let runs = runs.ok_or_else(|| refuse(format!("that is over {MAX_SWEPT_RUNS} runs")))?;
    let mut inputs = Inputs::default();
    for number in (0..runs).step_by(grid.seeds.len()) {
        let plan = load(&source, &grid.point(number).0, EXACT)?;
        check_plan(&plan, None).map_err(refuse)?;
        inputs.add(&plan)?;
    }
    let options = options(&arguments.many, &source, ".sweep")?;
    let swept = vtsim_search::sweep(&source, &grid, (&inputs, arguments.keep), &options)?;
    let Some((sweep, ending)) = swept else {
        return Ok(());
    };
    for warning in &sweep.warnings {
        say(printable(warning));
    }
    say(format!(
        "{}: {} of {} runs failed",
        word(sweep.outcome),
        sweep.failed_runs,
        sweep.runs
    ));
    let [table, page] = [SWEEP_TABLE, REPORT].map(|name| options.out.join(name));
    say(format!(
        "results: {} and {}",
        table.display(),
        page.display()
    ));
    Exit::conclude(ending.err(), sweep.outcome)
}

fn axes(settings: &[Setting]) -> Result<Vec<Axis>, String> {
    let mut keys = BTreeSet::new();
    let axis = |Setting { key, value }: &Setting| {
        let values = split_values(value);
        let cause = if key.eq_ignore_ascii_case("seed") {
            "cannot be swept with --set; use --seeds"
        } else if !keys.insert(key.clone()) {
            "is set twice; give all its values at once, with commas between them"
        } else if values.iter().any(String::is_empty) {
            "has an empty value; for an empty text write \"\""
        } else {
            let key = key.clone();
            return Ok(Axis { key, values });
        };
        Err(format!("{key} {cause}"))
    };
    settings.iter().map(axis).collect()
}

/// Numbers, and ranges with both their ends.
fn seeds(text: &str) -> Result<Vec<u64>, String> {
    let mut seeds = Vec::new();
    for part in text.split(',') {
        let (first, last) = part.split_once("..").unwrap_or((part, part));
        let number = |text: &str| text.trim_start_matches('=').trim().parse::<u64>();
        let (Ok(first), Ok(last)) = (number(first), number(last)) else {
            return Err("write a range such as 1..5, or numbers such as 1,4,9".into());
        };
        if first > last {
            return Err("that range has no seeds".into());
        }
        seeds.extend((first..=last).take(MAX_SWEPT_RUNS + 1 - seeds.len()));
    }
    Ok(seeds)
}
