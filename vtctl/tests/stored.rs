//! What users have stored must open in every later release. Each folder of `stored/` was written by
//! the first release of its format, and is never changed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use vtsim_plan::Span;

fn format_1(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/stored/format-1")
        .join(name)
}

fn succeed(command: &mut Command) -> Vec<u8> {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    output.stdout
}

/// Later releases may add keys.
fn assert_has_all(new: &Value, old: &Value) {
    match old {
        Value::Object(old) => old
            .iter()
            .for_each(|(key, old)| assert_has_all(&new[key], old)),
        Value::Array(old) => {
            let new = new.as_array().unwrap();
            assert_eq!(new.len(), old.len());
            new.iter()
                .zip(old)
                .for_each(|(new, old)| assert_has_all(new, old));
        }
        _ => assert_eq!(new, old),
    }
}

#[test]
fn a_scenario_of_format_1_means_what_it_did() {
    let new = succeed(
        Command::new(env!("CARGO_BIN_EXE_vtctl"))
            .args(["check", "--json"])
            .arg(format_1("scenario.toml")),
    );
    let old = fs::read(format_1("run/scenario.json")).unwrap();
    let [new, mut old]: [Value; 2] = [new, old].map(|it| serde_json::from_slice(&it).unwrap());
    // The changelog has this change of the default.
    for node in old["nodes"].as_array_mut().unwrap() {
        if node["memory_mib"] == 64 {
            node["memory_mib"] = 128.into();
        }
    }
    assert_has_all(&new, &old);
}

/// The page that `vtctl report` writes in a copy of this folder.
fn report_of(name: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    let copy = folder.path().join("copy");
    succeed(Command::new("cp").arg("-r").arg(format_1(name)).arg(&copy));
    succeed(
        Command::new(env!("CARGO_BIN_EXE_vtctl"))
            .arg("report")
            .arg(&copy),
    );
    fs::read_to_string(copy.join("report.html")).unwrap()
}

#[test]
fn a_run_of_format_1_gets_its_whole_report() {
    let report = report_of("run");
    for text in [
        "passed",
        "core",
        "2 packets received",
        "serving\n",
        "retuned",
    ] {
        assert!(report.contains(text), "{text}");
    }
    // That release did not record how a service ended.
    assert!(!report.contains("ran to the end"));
}

#[test]
fn a_run_of_format_1_gives_its_events_and_output_as_a_log() {
    let log = succeed(
        Command::new(env!("CARGO_BIN_EXE_vtctl"))
            .arg("logs")
            .arg(format_1("run")),
    );
    let log = String::from_utf8(log).unwrap();
    // That release kept no times for output.
    for (time, text) in [
        ("0.500000s", "link client – core retuned"),
        ("?", "2 packets received"),
        ("?", "serving"),
    ] {
        let is_it = |line: &str| line.trim().starts_with(time) && line.contains(text);
        assert!(log.lines().any(is_it), "{text}\n{log}");
    }
}

#[test]
fn a_search_of_format_1_gets_its_report_and_its_failure_still_opens() {
    let report = report_of("search");
    for text in ["time goes forward", "clock step", "pigs fly", "--until"] {
        assert!(report.contains(text), "{text}");
    }
    assert!(report_of("search/failures/1/run").contains("failed in 1 of"));
    // It names the folder in which the search was made, which must exist.
    let file = format_1("search/failures/1/scenario.toml");
    let text = fs::read_to_string(&file).unwrap();
    let plan = vtsim_scenario::parse(&text.replace("/tmp/example", "."), &file).unwrap();
    assert!(plan.is_strict && plan.chaos.is_none());
    assert_eq!(plan.events.len(), 2);
}

#[test]
fn a_sweep_of_format_1_gets_its_plots_and_its_failed_run_still_opens() {
    let report = report_of("sweep");
    for text in [
        "client.rtt_ms",
        "network.latency",
        "<svg",
        "run exited with 1",
    ] {
        assert!(report.contains(text), "{text}");
    }
    assert!(report_of("sweep/runs/3").contains("100% packet loss"));
}

#[test]
fn a_daemons_settings_of_format_1_mean_what_they_did() {
    let config = vtsim_scenario::load_host_config(&format_1("daemon.toml")).unwrap();
    assert_eq!(config.link.latency, Span::from_millis(1));
    assert_eq!(
        (config.policy, config.tick),
        (vtsim_plan::Policy::Exact, None)
    );
}
