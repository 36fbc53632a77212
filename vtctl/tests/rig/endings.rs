use std::fs;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::*;

const ENDLESS: &str = "[[node]]\nname = 'a'\nrun = 'echo so far; yes >/dev/null'";

/// Starts a run that would go on for hours, and finds its QEMU.
fn start_endless(vtctl: Command) -> (Run, Pid) {
    let mut run = Run::start_from(vtctl, ENDLESS, &[], &[]);
    run.wait_for("output", |run| run.stdout("a") == "so far\n");
    let qemu = run.child_called("qemu");
    (run, qemu)
}

#[test]
fn a_run_that_fails_halts_or_overstays_exits_1() {
    let mut run = Run::start(
        r#"
        stop = "10s"
        [[node]]
        name = "fails"
        run = "ping -c 1 -W 1 halts; exit 3"
        start = "7s"
        [[node]]
        name = "halts"
        run = "poweroff -f"
        [[node]]
        name = "overstays"
        run = "echo waiting; trap '' TERM; sleep 100"
        "#,
        &[],
    );
    run.finish(1, "failed");
    assert_eq!(run.number("/nodes/fails/exit"), 3);
    assert!(run.summary()["nodes"]["overstays"]["exit"].is_null());
    assert_eq!(run.number("/virtual_ns"), 10 * S);
    assert_eq!(run.number("/frames/dropped/down"), 1);
    assert_eq!(run.stdout("overstays"), "waiting\n");
    for line in [
        "fails: run exited with 3",
        "halts: halted at",
        "overstays: run was still going",
    ] {
        assert!(
            run.printed("stdout").contains(line),
            "{}",
            run.printed("stdout")
        );
    }
}

#[test]
fn frames_in_flight_at_the_end_do_not_hold_up_a_service_that_says_goodbye() {
    let run = Run::passing(
        r#"
        stop = "1s"
        [network]
        latency = "400ms"
        [[node]]
        name = "a"
        services = ["ping -q -i 0.05 b & trap 'sleep 0.1; ping -q -c 1 b & sleep 0.5; echo bye' TERM; wait"]
        [[node]]
        name = "b"
        "#,
        &[],
    );
    assert!(run.number("/frames/in_flight") > 10);
    assert!(run.file("nodes/a/services/1.log").contains("bye"));
}

#[test]
fn a_killed_rig_exits_3_and_keeps_the_output() {
    let (mut run, qemu) = start_endless(vtctl());
    kill(qemu, Signal::SIGKILL).unwrap();
    run.finish(3, "error");
    let last_line = run
        .file("rig.log")
        .lines()
        .last()
        .unwrap()
        .trim()
        .to_owned();
    let printed = run.printed("stderr");
    assert!(
        printed.contains("SIGKILL") && printed.contains(&last_line),
        "{printed}"
    );
    assert_eq!(run.stdout("a"), "so far\n");
    assert_group_ends(qemu);
}

#[test]
fn an_interrupt_exits_130_and_leaves_no_qemu() {
    let (mut run, qemu) = start_endless(vtctl());
    let second = vtctl()
        .arg("run")
        .arg(run.out().with_extension("toml"))
        .arg("--out")
        .arg(run.out())
        .output();
    assert_eq!(
        second.unwrap().status.code(),
        Some(2),
        "a live run's folder is not for the taking"
    );

    run.signal(Signal::SIGINT);
    run.finish(130, "interrupted");
    assert_eq!(run.stdout("a"), "so far\n");
    assert_group_ends(qemu);
}

#[test]
fn an_error_before_time_0_is_printed_alone() {
    let mut run = Run::start(
        &format!("{ENDLESS}\nkernel_args = 'rdinit=/bin/false'"),
        &[],
    );
    run.finish(3, "error");
    run.assert_printed("node a halted while it booted");
    assert_eq!(run.printed("stdout"), "");
}

#[test]
fn a_dead_daemon_exits_3() {
    let script: &[u8] = b"sleep 1; kill -9 $(pidof nnc-daemon)";
    let mut run =
        Run::start_with_files(ENDLESS, &["--dom0-script", "script"], &[("script", script)]);
    run.finish(3, "error");
    assert!(
        run.printed("stderr").contains("Dom0 crashed"),
        "{}",
        run.printed("stderr")
    );
}

#[test]
fn a_signal_during_the_boot_leaves_no_qemu_and_no_files() {
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let (temporary, mut command) = (tempfile::tempdir().unwrap(), vtctl());
        command
            .env("VTSIM_SAVED_GIB", "0")
            .env("TMPDIR", temporary.path());
        let mut run = Run::start_from(command, ENDLESS, &[], &[]);
        let qemu = run.child_called("qemu");
        run.signal(signal);
        run.finish(130, "interrupted");
        assert_eq!(run.number("/virtual_ns"), 0);
        assert_group_ends(qemu);
        assert_eq!(fs::read_dir(&temporary).unwrap().count(), 0);
    }
}

#[test]
fn a_vtctl_that_is_hung_up_on_or_killed_leaves_no_qemu_and_no_files() {
    for signal in [Signal::SIGHUP, Signal::SIGKILL] {
        let temporary = tempfile::tempdir().unwrap();
        let mut command = Command::new("env");
        command.args(["--default-signal=HUP", env!("CARGO_BIN_EXE_vtctl")]);
        command.env("TMPDIR", temporary.path());
        let (mut run, qemu) = start_endless(command);
        run.signal(signal);
        if signal == Signal::SIGHUP {
            run.finish(130, "interrupted");
        }
        assert_group_ends(qemu);
        assert_soon("an empty TMPDIR", || {
            fs::read_dir(&temporary).unwrap().count() == 0
        });
    }
}

#[test]
fn a_full_disk_exits_3_and_still_gets_a_summary() {
    let on_a_small_disk = r#"mkdir test.out && mount -t tmpfs -o size=2m tmpfs test.out || exit
        "$@"; status=$?
        cp -r test.out kept && umount test.out && cp -r kept/. test.out && exit $status"#;
    let mut command = Command::new("unshare");
    command.args([
        "-rm",
        "sh",
        "-c",
        on_a_small_disk,
        "sh",
        env!("CARGO_BIN_EXE_vtctl"),
    ]);
    let mut run = Run::start_from(
        command,
        "[[node]]\nname = 'a'\nrun = 'echo so far; cat /dev/zero'",
        &["--quiet"],
        &[],
    );
    run.finish(3, "error");
    run.assert_printed("nodes/a/stdout: No space left on device");
    assert!(run.stdout("a").starts_with("so far\n") && run.stdout("a").len() > 1 << 20);
}
