use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use crate::harness::*;

fn run_disks(flags: &[&str]) -> Run {
    let mut run = Run::start_with_files(&lab("disks.toml"), flags, &[("seed", b"brought\n")]);
    run.pass();
    run
}

fn times(run: &Run, name: &str) -> Vec<i64> {
    let text = run.left("timed", name);
    text.lines().map(|line| line.parse().unwrap()).collect()
}

/// How many bytes of the unflushed megabyte the torn disk has kept.
fn check_power_cuts(run: &Run) -> i64 {
    let text = run.stdout("cut");
    let lines: Vec<&str> = text.lines().collect();
    let torn: i64 = lines[1].rsplit(' ').next().unwrap().parse().unwrap();
    assert!(0 < torn && torn < 1 << 20 && torn % 4096 == 0, "{text}");
    let expected = [
        "blocks flushed yes 0",
        &format!("blocks flushed yes {torn}"),
        "blocks flushed seed yes 1048576",
        "brought",
        "changed",
    ];
    assert_eq!(lines, expected);
    torn
}

fn check_times(run: &Run) {
    // The node's own work for a write takes up to 30 µs, and 1 ms for a megabyte.
    for (name, expected, work) in [
        ("usual", 100 * US + 4096 * 2, 30 * US),
        ("small", 5 * MS + 4096 * 100, 30 * US),
        ("large", 5 * MS + 1_048_576 * 100, MS),
    ] {
        let taken = median(&times(run, name));
        assert!(
            (expected..expected + work).contains(&taken),
            "{name}: {taken}"
        );
    }
}

/// What a file of a saved disk holds. The disk must be clean.
fn read_saved(run: &Run, disk: &str, file: &str) -> String {
    let path = run.out().join(disk);
    let tool = |name: &str, arguments: &[&str]| {
        let mut tool = Command::new(format!("/sbin/{name}"));
        let output = tool.args(arguments).arg(&path).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    assert!(!tool("dumpe2fs", &["-h"]).contains("needs_recovery"));
    tool("debugfs", &["-R", &format!("cat {file}")])
}

pub static VERIFIED: SharedRun = SharedRun::new(|| run_disks(&["--verify"]));
pub static WATCHED: SharedRun = SharedRun::new(|| run_disks(&["--pcap", "--pace", "100"]));
pub static RESEEDED: SharedRun = SharedRun::new(|| run_disks(&["--seed", "2"]));

#[test]
fn a_run_with_disks_repeats_and_has_no_warning() {
    let run = &*VERIFIED;
    run.assert_printed("a second run was identical");
    assert_eq!(run.warnings(), [""; 0]);
}

#[test]
fn a_power_cut_keeps_what_was_flushed() {
    check_power_cuts(&VERIFIED);
}

#[test]
fn writes_take_their_time() {
    check_times(&VERIFIED);
}

#[test]
fn a_disk_fills_up() {
    let run = &*VERIFIED;
    assert!(
        run.left("timed", "full")
            .contains("No space left on device")
    );
}

#[test]
fn a_disk_fails_and_heals() {
    let run = &*VERIFIED;
    assert_eq!(run.numbers("failing"), [0, 1, 0, 0]);
    assert_eq!(run.stdout("healed"), "flushed\n");
    assert!(run.file("events.csv").contains("failing,disk /bad failing"));
}

#[test]
fn a_disk_outlasts_a_reboot_and_is_saved_clean_and_sparse() {
    let run = &*VERIFIED;
    // The service ends in 0.2 s, and the node is back 0.1 s later. Its peer hears of the end at once.
    let disk = "nodes/rebooted/disks/var-lib-db.ext4";
    assert_eq!(
        read_saved(run, disk, "log"),
        "started 0.0\nstopped\nstarted 1.3\nstopped\n"
    );
    assert_eq!(run.stdout("peer"), "1.0\n");
    let saved = fs::metadata(run.out().join(disk)).unwrap();
    assert!(saved.len() == 100 << 30 && saved.blocks() * 512 < 16 << 20);
}

#[test]
fn watching_changes_no_disks_times_or_contents() {
    let (run, watched) = (&*VERIFIED, &*WATCHED);
    for file in [
        "timed/out/usual",
        "timed/out/large",
        "cut/stdout",
        "cut/console.log",
    ] {
        let file = format!("nodes/{file}");
        assert_eq!(watched.file(&file), run.file(&file), "{file}");
    }
}

#[test]
fn another_seed_tears_another_part() {
    assert_ne!(check_power_cuts(&RESEEDED), check_power_cuts(&VERIFIED));
}

#[test]
fn disks_work_on_the_netfilter_path_and_on_two_rigs() {
    let run = run_disks(&["--datapath", "netfilter", "--jobs", "2"]);
    check_power_cuts(&run);
    check_times(&run);
    let disk = "nodes/rebooted/disks/var-lib-db.ext4";
    assert!(read_saved(&run, disk, "log").contains("started 1.3"));
    assert_eq!(
        read_saved(&run, "nodes/cut/disks/tear.ext4", "flushed"),
        "yes\n"
    );
}
