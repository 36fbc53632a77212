//! Results are neither lost, nor leaked, nor taken for input.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::UNIX_EPOCH;

use crate::harness::*;

const PASSWORD: &str = "hunter2hunter2";

fn check_out(run: &Run) {
    assert_eq!(run.left("rebooted", "log"), "start\nstart\n");
    assert_eq!(run.left("crashed", "result"), "done\n");
    assert_eq!(run.left("stopped", "slow"), "stopped\n");
    let file = |name| fs::metadata(run.out().join("nodes/rebooted/out").join(name)).unwrap();
    assert_eq!(file("private").mode() & 0o777, 0o600);
    assert_eq!(file("sparse").len(), (1000 << 20) + 4);
    assert!(file("sparse").blocks() < 1000);
}

fn now() -> i64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs().cast_signed()
}

#[test]
fn results_outlast_reboots_crashes_and_a_refused_rerun_and_have_no_secret() {
    let (secret, began) = (format!("PASSWORD={PASSWORD}\n"), now());
    let files = [("secret.env", secret.as_bytes())];
    let mut run = Run::start_with_files(&lab("results.toml"), &["--verify"], &files);
    run.pass();
    run.assert_printed("a second run was identical");
    check_out(&run);
    assert_eq!(run.left("rebooted", "app"), "secret.env\ntest.toml\n");
    assert_eq!(run.left("rebooted", "private"), "14\n");
    let search = format!("! grep -rq --exclude=sparse {PASSWORD} . ../stdout ../stderr");
    shell(&run.out(), &search);
    let date: i64 = run.left("rebooted", "date").trim().parse().unwrap();
    assert!((began..=now() + 1).contains(&date), "{date}");

    let warnings = run.warnings();
    let expected = [
        "stopped: warning: service 2, `trap '' TERM; sleep 99`, was killed",
        "before 1 of its events, the first at 30s: partition",
        "unstarted: warning: the run ended at 2.0",
    ];
    assert_eq!(warnings.len(), expected.len(), "{warnings:#?}");
    for (warning, text) in warnings.iter().zip(expected) {
        assert!(warning.contains(text), "{warning}");
    }

    // Only the booted kernel can refuse this.
    let summary = run.summary();
    let refused = run.again("run test.toml --set node.crashed.sysctl={'net.ipv4.ip_forward'='x'}");
    assert_eq!(refused.status.code(), Some(2), "{refused:?}");
    assert_eq!(run.summary(), summary);
    check_out(&run);
}

#[test]
fn a_sweep_stops_when_its_files_change() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("version");
    fs::write(&file, "version 1\n").unwrap();
    let scenario = format!(
        "[[node]]\nname = 'a'\nfiles = {{ '/version' = {file:?} }}\nrun = 'cat /version >>$VT_METRICS'"
    );
    let mut sweep = Run::start_many(vtctl(), &scenario, "sweep --seeds 1..9999 --jobs 1");
    sweep.wait_for("a run", |sweep| sweep.out().join("runs/2").exists());
    fs::write(&file, "version 2.5\n").unwrap();
    sweep.end_with(2);
    sweep.assert_printed("version has changed since the first run");
    let table = sweep.file("sweep.csv");
    let rows = Vec::from_iter(table.lines().skip(1));
    assert!(!rows.is_empty(), "{table}");
    assert!(
        rows.iter().all(|row| row.contains(",passed,,1,")),
        "{table}"
    );
}
