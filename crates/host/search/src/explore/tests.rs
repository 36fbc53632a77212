//! Whole searches, in which a rule over a run's events stands in for the rig.

use std::{fs, thread};

use tempfile::TempDir;
use vtsim_plan::{Action, Fingerprint, NodeAction};
use vtsim_results::{ActionKind, Cause, Failure, Outcome, WarningKind};

use super::*;
use crate::workers::Workers;

const SCENARIO: &str = "
    stop = '60s'
    [chaos]
    faults = ['crash', 'freeze', 'delay']
    [[node]]
    name = 'db'
    count = 3";

const RULES: Rules = Rules {
    runs: Some(30),
    time: None,
    keeps_going: false,
    shrinks: true,
    requires_sometimes: false,
};

type Rule<'a> = &'a (dyn Fn(&Scenario, &Task) -> Result<Row, RunError> + Sync);

/// A run fails at its first action that is `fatal`, and each such action is a cause of its own.
fn fails_at(fatal: &[NodeAction], scenario: &Scenario) -> Row {
    let failure = scenario.events.iter().find_map(|event| match event.action {
        Action::Node(_, action) if fatal.contains(&action) => {
            let cause = Cause::Halted {
                group: format!("{action:?}"),
            };
            Some(Failure::new(cause, "db", event.at, "it broke"))
        }
        _ => None,
    });
    Row {
        failed_fast: failure.is_some(),
        failure,
        virtual_ns: scenario.stop.as_nanos(),
        ..Row::default()
    }
}

fn search_in(folder: &Path, rules: &Rules, jobs: usize, rule: Rule) -> Recorded<Exploration> {
    let source = Source::new(&folder.join("s.toml"), SCENARIO.into());
    let (scenario, out) = (&source.scenario().unwrap(), folder.join("out"));
    let options = Options {
        out,
        ..Options::default()
    };
    let found_with = || {
        Ok(Fingerprint {
            rig: "r".into(),
            software: [].into(),
        })
    };
    let mut record = Record::open(&source, scenario, &options, found_with).unwrap();
    let perform = |_: &mut KeptRig, task: &Task, _| match task {
        Task::Trial { seed, faults, .. } => {
            let mut trial = Scenario {
                seed: *seed,
                ..scenario.clone()
            };
            add_faults(&mut trial, faults);
            rule(&trial, task)
        }
        Task::Replay { scenario, .. } => rule(&vtsim_scenario::load(scenario).unwrap(), task),
        Task::Point(_) => unreachable!(),
    };
    let ending = thread::scope(|scope| {
        let mut search = Search {
            scenario,
            rules,
            deadline: None,
            record: &mut record,
            versions: &FileVersions::default(),
            progress: ProgressLine::new(true),
        };
        search.run(&mut Pool::new(
            &options,
            Workers::new(scope, &perform, jobs),
            None,
        ))
    });
    record.close(ending, rules.requires_sometimes).unwrap()
}

fn search(rules: &Rules, jobs: usize, rule: Rule) -> (TempDir, Recorded<Exploration>) {
    let folder = tempfile::tempdir().unwrap();
    let recorded = search_in(folder.path(), rules, jobs, rule);
    (folder, recorded)
}

fn fails_at_a_crash(scenario: &Scenario, _: &Task) -> Result<Row, RunError> {
    Ok(fails_at(&[NodeAction::Crash], scenario))
}

#[test]
fn a_failure_is_shrunk_to_its_one_fault_whatever_the_jobs() {
    let [one, many] = [1, 3].map(|jobs| search(&RULES, jobs, &fails_at_a_crash).1.0);
    assert_eq!((one.outcome, one.failed_runs), (Outcome::Failed, 1));
    let finding = &one.failures[0];
    assert!(finding.shrunk && finding.faults_drawn > 1);
    let actions = Vec::from_iter(finding.steps.iter().map(|step| step.action));
    assert_eq!(actions, [ActionKind::Crash, ActionKind::Restart]);
    assert_eq!(
        (many.runs, &many.failures[0].steps),
        (one.runs, &finding.steps)
    );
}

#[test]
fn a_search_that_keeps_going_has_one_finding_for_each_cause() {
    let rules = Rules {
        keeps_going: true,
        shrinks: false,
        ..RULES
    };
    let rule = |scenario: &Scenario, _: &Task| {
        Ok(fails_at(&[NodeAction::Crash, NodeAction::Freeze], scenario))
    };
    let (folder, (found, _)) = search(&rules, 2, &rule);
    assert_eq!(
        (found.runs, found.failures.len(), found.shrinking_runs),
        (30, 2, 0)
    );
    assert_eq!(
        found.failures.iter().map(|it| it.runs).sum::<u64>(),
        found.failed_runs
    );
    let rows = fs::read_to_string(folder.path().join("out/runs.csv")).unwrap();
    assert_eq!(rows.matches(",failed,").count() as u64, found.failed_runs);
}

#[test]
fn a_failure_that_does_not_replay_is_an_error_and_not_a_finding_to_trust() {
    let rule = |scenario: &Scenario, task: &Task| match task {
        Task::Replay { .. } => Ok(Row::default()),
        _ => fails_at_a_crash(scenario, task),
    };
    let (_, (found, ending)) = search(&RULES, 1, &rule);
    assert!(
        ending
            .unwrap_err()
            .to_string()
            .contains("does not fail from its start")
    );
    assert_eq!(
        (found.outcome, found.failures[0].shrunk),
        (Outcome::Error, false)
    );
}

#[test]
fn a_rig_that_fails_ends_the_search_and_leaves_its_scenario() {
    let rule = |scenario: &Scenario, _: &Task| match scenario.seed {
        3 => Err(RunError::Failed("no QEMU".into())),
        _ => Ok(fails_at(&[], scenario)),
    };
    let (folder, (found, _)) = search(&RULES, 2, &rule);
    assert_eq!(
        (found.outcome, found.runs, found.failures.len()),
        (Outcome::Error, 2, 0)
    );
    assert_eq!(
        vtsim_scenario::load(&folder.path().join("out/error.toml"))
            .unwrap()
            .seed,
        3
    );
}

#[test]
fn warnings_are_told_apart_by_their_kinds_and_not_their_words() {
    let rule = |scenario: &Scenario, _: &Task| {
        let memory = |group: &str| WarningKind::Memory {
            group: group.into(),
        };
        let text = format!(
            "it killed {}",
            ["this", "that"][usize::from(scenario.seed > 1)]
        );
        let warnings = vec![memory("web1").with(&text), memory("web2").with(&text)];
        Ok(Row {
            warnings,
            ..fails_at(&[], scenario)
        })
    };
    let (_, (found, _)) = search(&RULES, 2, &rule);
    assert_eq!(found.outcome, Outcome::Passed);
    assert_eq!(found.warnings, ["warning: it killed this (seed 1)"; 2]);
}

#[test]
fn runs_that_end_before_their_faults_are_warned_of() {
    let rule = |_: &Scenario, _: &Task| Ok(Row::default());
    let (_, (found, _)) = search(&RULES, 2, &rule);
    assert!(found.warnings[0].contains("ended before their first fault"));
}

#[test]
fn an_earlier_search_is_kept_only_if_it_found_a_failure() {
    let (folder, _) = search(&RULES, 2, &fails_at_a_crash);
    for _ in 0..2 {
        search_in(folder.path(), &RULES, 2, &|scenario, _| {
            Ok(fails_at(&[], scenario))
        })
        .1
        .unwrap();
    }
    let exists = [
        "failures",
        "earlier/1/failures/1/scenario.toml",
        "earlier/2",
    ]
    .map(|name| folder.path().join("out").join(name).exists());
    assert_eq!(exists, [false, true, false]);
}
