//! `vtctl explore`. The tutorial's test finds a bug that needs two faults at once.

use std::fs;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};

use crate::harness::*;

/// Two bugs: the server gives up when its link is cut, and trusts its clock. The client ends at a
/// time that depends on the links' and its kernel's draws, before the faults' window and in it.
const FRAGILE: &str = r#"
    [network]
    jitter = "100us"
    [chaos]
    faults = ["cut", "clock", "slow"]
    from = "1s"
    until = "3s"
    [[node]]
    name = "server"
    services = ["""
        last=0
        while timeout 0.5 ping -c 1 client >/dev/null; do
            now=$(date +%s)
            [ $now -ge $last ] && ok=true || ok=false
            echo '{"always": "time goes forward", "condition": '$ok'}' >>$VT_ASSERT
            last=$now
            sleep 0.2
        done
        exit 7
    """]
    [[node]]
    name = "client"
    run = """
        echo '{"sometimes": "pigs fly", "condition": false}' >>$VT_ASSERT
        for _ in 1 2 3 4; do timeout 0.1 ping -c 1 server; usleep $((900000 + $(od -An -N1 -tu1 /dev/urandom))); done
    """
"#;

/// Those of `runs.csv`, without their real times.
fn rows(search: &Run) -> Vec<String> {
    let without_times = |row: &str| row.rsplitn(3, ',').last().unwrap().to_owned();
    let table = search.file("runs.csv");
    table.lines().skip(1).map(without_times).collect()
}

fn names_in(search: &Run) -> Vec<String> {
    let entries = fs::read_dir(search.out()).unwrap().flatten();
    let mut names = Vec::from_iter(entries.map(|it| it.file_name().into_string().unwrap()));
    names.retain(|name| !name.starts_with('.'));
    names.sort();
    names
}

fn assert_replays(search: &Run, finding: &Value) {
    let scenario = search.file(finding["scenario"].as_str().unwrap());
    assert!(!scenario.contains("[chaos]"), "{scenario}");
    assert_eq!(finding["events"], scenario.matches("[[event]]").count());
    let mut replay = Run::start(&scenario, &["--pcap"]);
    replay.finish(1, "failed");
    assert_eq!(replay.summary()["failures"][0], finding["failure"]);
}

#[test]
fn failures_are_grouped_shrunk_and_the_same_on_two_machines() {
    let words = "explore --runs 12 --keep-going";
    let mut search = Run::start_many(vtctl(), FRAGILE, &format!("{words} --jobs 2"));
    search.end_with(1);
    let found = search.json("explore.json");
    assert_eq!((&found["format"], &found["runs"]), (&json!(1), &json!(12)));
    assert_eq!(found["never_held"], json!(["pigs fly"]));
    search.assert_printed("pigs fly");
    assert_eq!(
        names_in(&search),
        ["explore.json", "failures", "report.html", "runs.csv"]
    );

    let findings = found["failures"].as_array().unwrap();
    assert_eq!(findings.len(), 2, "{found}");
    for (cause, fault) in [
        ("server: service 1 exited with 7", "down"),
        ("always \"time goes forward\" failed", "clock step"),
    ] {
        let finding = findings.iter().find(|it| it["cause"] == cause);
        let finding = finding.unwrap_or_else(|| panic!("{found}"));
        assert_eq!(finding["events"], 2, "{finding}");
        assert!(finding["steps"][0].to_string().contains(fault), "{finding}");
        assert_replays(&search, finding);
    }
    let grouped = findings.iter().map(|it| it["runs"].as_u64().unwrap());
    assert_eq!(found["failed_runs"], grouped.sum::<u64>());
    assert!(found["failed_runs"].as_u64() > Some(2), "{found}");

    // A run that starts from the shared warm-up ends at the very time of one from the start.
    let passed = rows(&search)
        .into_iter()
        .rfind(|it| it.contains(",passed,"));
    let passed = passed.unwrap();
    let alone = Run::passing(FRAGILE, &["--seed", passed.split(',').next().unwrap()]);
    assert!(passed.ends_with(&format!(",{}", alone.number("/virtual_ns"))));
    let faults = passed.split(',').nth(3).unwrap().split(' ').count();
    assert_eq!(alone.file("events.csv").lines().count(), 1 + 2 * faults);

    let seen = seen_on_a_phone(&search);
    assert_eq!(seen["heading"], "test failed");
    assert_eq!(seen["overflow"], 0);
    for text in ["exited with 7", "clock step", "pigs fly", "--until"] {
        assert!(seen["text"].as_str().unwrap().contains(text), "{text}");
    }

    let mut spread = Run::start_many(two_machines(), FRAGILE, &format!("{words} --jobs 1"));
    spread.end_with(1);
    assert_eq!(spread.json("explore.json")["jobs"], 2);
    assert_eq!(rows(&spread), rows(&search));
    assert_eq!(spread.json("explore.json")["failures"], found["failures"]);
}

#[test]
fn a_search_ends_on_time_keeps_its_findings_and_never_counts_a_dead_rig() {
    let sound = FRAGILE.replace(r#"["cut", "clock", "slow"]"#, r#"["crash", "delay"]"#);
    let sound = sound.replace("exit 7", "exit 0");
    let mut timed = Run::start_many(vtctl(), &sound, "explore --time 2s");
    timed.end_with(0);
    let demanding = timed.again("explore test.toml --out test.out --runs 1 --require-sometimes");
    assert_eq!(demanding.status.code(), Some(1), "{demanding:?}");
    assert_eq!(timed.json("explore.json")["failures"], json!([]));
    assert!(!timed.out().join("earlier").exists());

    let mut stopped = Run::start_many(vtctl(), FRAGILE, "explore --runs 9999 --keep-going");
    stopped.wait_for("a finding", |search| {
        search.json("explore.json")["failures"][0].is_object()
    });
    stopped.signal(Signal::SIGINT);
    stopped.end_with(130);
    let found = stopped.json("explore.json");
    assert_eq!(found["outcome"], "interrupted");
    assert_replays(&stopped, &found["failures"][0]);
    assert!(stopped.file("report.html").contains("interrupted"));
    let shrunk = stopped.file("failures/1/scenario.toml");
    let calm = "--runs 1 --set chaos.faults=['slow'] --set strict=false";
    let second = stopped.again(&format!("explore test.toml --out test.out {calm}"));
    assert!(second.status.success(), "{second:?}");
    assert_eq!(stopped.file("earlier/1/failures/1/scenario.toml"), shrunk);

    let mut broken = Run::start_many(vtctl(), &sound, "explore --runs 9999 --jobs 1");
    broken.wait_for("a row", |search| !rows(search).is_empty());
    // A rig may end by itself before the signal comes.
    broken.wait_for("the search to end", |search| {
        let has_ended = search.child.try_wait().unwrap().is_some();
        let rigs = (!has_ended).then(|| children(&search.child.id().to_string()));
        for rig in rigs.into_iter().flatten() {
            kill(Pid::from_raw(rig.parse().unwrap()), Signal::SIGKILL).ok();
        }
        has_ended
    });
    broken.end_with(3);
    let found = broken.json("explore.json");
    assert_eq!(found["outcome"], "error");
    assert_eq!(found["failures"], json!([]));
    assert!(broken.file("error.toml").contains("[[event]]"));
}
