//! No failure passes, and no correct program is blamed.

use std::collections::BTreeSet;
use std::fs;
use std::sync::LazyLock;

use serde_json::json;

use crate::harness::*;

/// Uses its file as the Antithesis SDK for C++ does, which no registry has: it truncates it, changes
/// its mode, and never flushes. Then it dies.
const TRUNCATES: &str = r#"
    #include <stdio.h>
    #include <stdlib.h>
    #include <sys/stat.h>
    #include <unistd.h>
    int main(int count, char **words) {
        FILE *file = fopen(getenv("ANTITHESIS_SDK_LOCAL_OUTPUT"), "w");
        if (!file || fchmod(fileno(file), 0644))
            return 1;
        usleep(atoi(words[2]));
        fprintf(file, "{\"antithesis_assert\": {\"hit\": true, \"must_hit\": true, \"assert_type\": \"always\", "
            "\"message\": \"%s\", \"condition\": false}}\n", words[1]);
        if (access("/sys/fs/fuse", F_OK) == 0)
            _exit(0);
    }"#;

fn failures(run: &Run) -> BTreeSet<String> {
    let summary = run.summary();
    let all = summary["failures"].as_array().unwrap().iter();
    all.map(|it| it["cause"].as_str().unwrap().into()).collect()
}

static SCENARIO: LazyLock<String> = LazyLock::new(|| {
    let folder = scratch("sdks");
    fs::write(folder.join("truncates.c"), TRUNCATES).unwrap();
    shell(
        &folder,
        "cc -o truncates truncates.c
        [ -d python ] || /usr/bin/python3 -m pip install --no-deps --target python antithesis==0.4.0",
    );
    lab("verdicts.toml").replace("FOLDER", folder.to_str().unwrap())
});

fn run_failing(flags: &[&str]) -> Run {
    let mut run = Run::start(&SCENARIO, flags);
    run.finish(1, "failed");
    run
}

pub static WHOLE: SharedRun = SharedRun::new(|| run_failing(&[]));
pub static FAIL_FAST: SharedRun = SharedRun::new(|| run_failing(&["--fail-fast"]));

#[test]
fn failures_that_are_easy_to_miss_fail_the_run() {
    let run = &*WHOLE;
    let assertions = [
        "quotes",
        r#"a \"name\""#,
        "first",
        "second",
        "Rust is sound",
        "Python is sound",
        "piped",
        "third",
        "fourth",
    ];
    let others = [
        "lines: an assertion could not be read",
        "masked: run exited with 1, not 0",
        "daemon: service 1 was killed by SIGABRT (status 134)",
        "crashes: service 1 was killed by SIGSEGV (status 139)",
        "late: service 1 exited with 7",
    ];
    let expected = assertions.map(|name| format!("always \"{name}\" failed"));
    let expected = expected.into_iter().chain(others.map(String::from));
    assert_eq!(failures(run), BTreeSet::from_iter(expected));
}

#[test]
fn what_never_held_is_listed() {
    let run = &*WHOLE;
    let summary = run.summary();
    assert_eq!(summary["never_held"], json!(["Rust gets here", "seldom"]));
}

#[test]
fn quotes_are_printed_and_a_bad_condition_or_metric_is_refused() {
    let run = &*WHOLE;
    let summary = run.summary();
    run.assert_printed(r#"a \ and a "quote""#);
    assert_eq!(run.numbers("lines"), [2]);
    assert!(summary["nodes"]["lines"]["metrics"].is_null());
}

#[test]
fn a_run_goes_on_past_its_failures_and_a_forgiven_exit() {
    let run = &*WHOLE;
    assert_eq!(run.number("/nodes/forgiven/services/0/exit"), 7);
    assert!(run.number("/virtual_ns") > 9 * S);
}

#[test]
fn fail_fast_ends_soon_after_the_same_first_failure() {
    let (run, fast) = (&*WHOLE, &*FAIL_FAST);
    let summary = run.summary();
    assert_eq!(fast.summary()["failures"][0], summary["failures"][0]);
    let first = run.number("/failures/0/time_ns");
    assert_eq!(fast.number("/virtual_ns"), first + 100 * MS);
    assert!(!failures(fast).iter().any(|it| it.contains("still going")));
}

/// How much later than the node's own clock said each line of its stdout is recorded.
fn lateness(run: &Run, node: &str) -> Vec<i64> {
    let times = run.file(&format!("nodes/{node}/times.csv"));
    let rows = times.lines().filter_map(|row| row.split_once(",stdout,"));
    let recorded = Vec::from_iter(rows.map(|(time, _)| time.parse::<i64>().unwrap()));
    let written = run.numbers(node);
    assert_eq!([recorded.len(), written.len()], [21; 2], "{times}");
    let pairs = recorded.into_iter().zip(written).skip(1);
    pairs
        .map(|(recorded, written)| recorded - written)
        .collect()
}

#[test]
fn a_busy_nodes_lines_have_their_own_times_and_outlast_its_crash() {
    let node = |name: &str, keys: &str| {
        format!(
            "[[node]]\nname = '{name}'\nprograms = ['vtsim-probe']\n{keys}\n\
             services = ['for _ in 1 2 3 4; do vtsim-probe spin 9999 & done; wait']\n\
             run = 'sleep 0.05; vtsim-probe stamps 20; vt-assert always {name} false; sleep 0.01'\n"
        )
    };
    let scenario = node("piped", "") + &node("terminal", "tty = true") + &node("two", "vcpus = 2");
    let mut run = Run::start(&scenario, &[]);
    run.finish(1, "failed");
    let mut crashes = String::new();
    for assertion in run.summary()["assertions"].as_array().unwrap() {
        let node = assertion["name"].as_str().unwrap();
        let late = lateness(&run, node);
        assert!(late.iter().all(|it| (0..50 * US).contains(it)), "{late:?}");
        let at = assertion["first_failure"]["time_ns"].as_i64().unwrap() + 50 * US;
        crashes += &format!("[[event]]\nat = '{at}ns'\nnode = '{node}'\naction = 'crash'\n");
    }
    let mut crashed = Run::start(&(scenario + &crashes), &[]);
    crashed.finish(1, "failed");
    assert_eq!(failures(&run).len(), 3);
    assert!(failures(&crashed).is_superset(&failures(&run)));
}

#[test]
fn programs_that_flush_lose_nothing_to_failing_disks_and_power_cuts() {
    let scenario = include_str!("../../../benches/durable.toml").replace("PROBE", "'vtsim-probe'");
    let words = "explore --runs 3 --require-sometimes --set chaos.faults=['disk','crash']";
    let mut search = Run::start_many(vtctl(), &scenario, words);
    search.end_with(0);
    let found = search.json("explore.json");
    assert!(found["faults"]["disk"].as_u64() > Some(0), "{found}");
    assert_eq!(found["assertions"].as_array().unwrap().len(), 10);

    let careless = scenario.replace("keep fsync", "keep careless");
    let mut search = Run::start_many(vtctl(), &careless, "explore --no-shrink --jobs 1");
    search.end_with(1);
    let found = search.json("explore.json");
    assert_eq!(
        found["failures"][0]["cause"],
        "always \"Careless keeps what it has acknowledged\" failed"
    );
    assert_eq!(found["shrinking_runs"], 0);
}
