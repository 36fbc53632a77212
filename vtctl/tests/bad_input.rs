//! Bad input ends with status 2 and its cause, before anything is built, booted or removed.

use std::fs;
use std::path::Path;
use std::process::Command;

const GOOD: &str = "[[node]]\nname = 'a'\n";

fn refusal(folder: &Path, scenario: &str, arguments: &[&str]) -> String {
    fs::write(folder.join("s.toml"), scenario).unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_vtctl"))
        .args(arguments)
        .env("VTSIM_CACHE", folder.join("cache"))
        .current_dir(folder)
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(2), "{output:?}");
    assert!(output.stdout.is_empty(), "{output:?}");
    assert!(!folder.join("cache").exists() && !folder.join("s.out").exists());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_bad_scenario_names_file_line_and_cause() {
    let folder = tempfile::tempdir().unwrap();
    for command in ["run", "check"] {
        assert_eq!(
            refusal(
                folder.path(),
                "[[node]]\nname = 'a'\n[network]\nlatency = 25",
                &[command, "s.toml"]
            ),
            "s.toml:4: latency 25 has no unit; write \"25ms\" or \"25s\"\n"
        );
        assert!(
            refusal(folder.path(), GOOD, &[command, "missing.toml"])
                .starts_with("missing.toml: cannot read")
        );
    }
}

#[test]
fn a_kernel_must_fit_in_the_node() {
    let folder = tempfile::tempdir().unwrap();
    let scenario = format!("{GOOD}memory = '48MiB'\nkernel = 'debian'");
    assert!(refusal(folder.path(), &scenario, &["run", "s.toml"]).contains("write memory = "));
}

#[test]
fn a_capture_needs_a_node_that_exists() {
    let folder = tempfile::tempdir().unwrap();
    let refusal = refusal(
        folder.path(),
        GOOD,
        &["run", "s.toml", "--pcap-only", "a,b"],
    );
    assert!(refusal.contains("--pcap-only: there is no node \"b\""));
}

#[test]
fn a_folder_that_is_not_a_run_is_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let precious = folder.path().join("mine/summary.json");
    fs::create_dir(precious.parent().unwrap()).unwrap();
    fs::write(&precious, "mine").unwrap();
    assert!(
        refusal(folder.path(), GOOD, &["run", "s.toml", "--out", "mine"]).contains("not empty")
    );
    assert_eq!(fs::read_to_string(precious).unwrap(), "mine");
}

#[test]
fn a_baseline_refuses_what_needs_virtual_time() {
    let folder = tempfile::tempdir().unwrap();
    for (scenario, flag) in [
        (format!("{GOOD}dilation = 2"), "--quiet"),
        (GOOD.into(), "--paused"),
    ] {
        assert!(
            refusal(
                folder.path(),
                &scenario,
                &["run", "s.toml", "--scheduler", "credit", flag]
            )
            .contains("needs virtual time")
        );
    }
}

#[test]
fn a_report_needs_a_finished_run() {
    let folder = tempfile::tempdir().unwrap();
    assert!(refusal(folder.path(), GOOD, &["report", "."]).contains("cannot read ./summary.json"));
}

#[test]
fn a_live_command_needs_a_run() {
    let folder = tempfile::tempdir().unwrap();
    assert!(refusal(folder.path(), GOOD, &["pause", "--run", "."]).contains("no run is going on"));
}

#[test]
fn what_cannot_be_split_or_does_not_belong_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let portal = "[[portal]]\nname = 'p'\ntap = 'tap0'\n";
    for (scenario, arguments, cause) in [
        (
            format!("[network]\nlatency = 0\n{GOOD}count = 2"),
            &["run", "s.toml", "--jobs", "2"][..],
            "a1 and a2, which have no latency",
        ),
        (
            format!("{GOOD}count = 2\nrank = 2"),
            &["run", "s.toml", "--jobs", "2"],
            "not from 0 to 1",
        ),
        (
            format!("{GOOD}[simulator]\ncommand = 'x'\n[network]\nloss = 0.1"),
            &["run", "s.toml"],
            "s.toml:6: loss does not apply",
        ),
        (portal.into(), &["run", "s.toml"], "use `vtctl emulate`"),
        (GOOD.into(), &["emulate", "s.toml"], "use `vtctl run`"),
        (
            format!("{GOOD}{portal}"),
            &["emulate", "s.toml"],
            "either nodes",
        ),
        (
            format!("{portal}peer = 7000"),
            &["emulate", "s.toml"],
            "one of tap, interface and peer",
        ),
    ] {
        let printed = refusal(folder.path(), &scenario, arguments);
        assert!(printed.contains(cause), "{printed}");
    }
}

#[test]
fn a_scenario_must_fit_in_the_machine() {
    let folder = tempfile::tempdir().unwrap();
    let system = nix::sys::sysinfo::sysinfo().unwrap();
    let machine_mib = (system.ram_total() + system.swap_total()) >> 20;
    // The tables of a node's memory take over a hundredth of it.
    let count = machine_mib / 640 + 1;
    let scenario = format!("{GOOD}memory = '64GiB'\ncount = {count}");
    for flags in [&["run", "s.toml"][..], &["run", "s.toml", "--jobs", "2"]] {
        let printed = refusal(folder.path(), &scenario, flags);
        let numbers = printed.split(' ').filter_map(|word| word.parse().ok());
        let [needed, has] = Vec::<u64>::from_iter(numbers)[..] else {
            panic!("{printed}");
        };
        assert!(needed > count * 640 && has < needed, "{printed}");
    }
}

#[test]
fn a_search_or_a_sweep_that_makes_no_sense_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let refuse = |keys: &str, command: &str, cause: &str| {
        let arguments = Vec::from_iter(command.split(' '));
        let error = refusal(folder.path(), &format!("{GOOD}{keys}"), &arguments);
        assert!(error.contains(cause), "{command}: {error}");
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    };
    for command in ["run s.toml", "explore s.toml", "sweep s.toml"] {
        refuse("[chaos]\nfaults = ['flood']", command, "s.toml:4: ");
        refuse("[chaos]\nuntil = '0s'", command, "window is empty");
    }
    for (command, cause) in [
        ("explore s.toml --time 0s", "must be more than 0"),
        ("explore s.toml --runs 0", "--runs"),
        ("sweep s.toml --set seed=1,2", "use --seeds"),
        ("sweep s.toml --set stop=1s --set stop=2s", "set twice"),
        ("sweep s.toml --set stop=1s,", "empty value"),
        ("sweep s.toml --set stop=1s,soon", "with stop=soon"),
        ("sweep s.toml --set link.loss=1%", "has no [[link]]"),
        ("sweep s.toml --set colour=red", "colour"),
        ("sweep s.toml --seeds 5..1", "has no seeds"),
        (
            "sweep s.toml --seeds 0..18446744073709551615",
            "over 100000",
        ),
        ("run s.toml --set stop", "KEY=VALUE"),
        ("logs .", "not a run's folder"),
        ("logs . --from 2s --to 1s", "is after --to"),
        ("shell a --run .", "no run is going on"),
        ("shell a --run . --with no-such-tool", "not on this machine"),
    ] {
        refuse("", command, cause);
    }
}
