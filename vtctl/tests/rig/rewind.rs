//! Checkpoints: `vtctl rewind`, and a run that starts in the midst of the one before.

use std::process::Stdio;

use vtsim_plan::{Scheduler, Span, VirtualTime};
use vtsim_runner::{Keep, KeptRig, Machine, Options};
use vtsim_scenario::Source;

use crate::harness::*;

fn steer(run: &Run, commands: &[&str]) {
    for command in commands {
        run.command(&Vec::from_iter(command.split(' ')));
    }
}

fn exec(run: &Run, node: &str, script: &str) {
    let mut exec = vtctl();
    exec.args(["exec", node, "--run"]).arg(run.out());
    let output = exec.args(["--", "sh", "-c", script]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[track_caller]
fn rewind(run: &Run, to: &str, nanos: i64) {
    let printed = run.command(&["rewind", "--to", to]);
    assert_eq!(printed, format!("paused at {to}\n"));
    let clocks = run.clocks();
    assert_eq!(clocks["sys_lvt_ns"], nanos);
    assert_eq!(clocks["nodes"]["clock"]["lvt_ns"], nanos);
}

/// What both runs do before 3 s.
fn steer_early(run: &Run) {
    steer(run, &["advance --to 500ms", "set --tick 500us"]);
    exec(run, "store", "echo early >/data/noted; sync");
    steer(run, &["advance --to 1s", "crash store", "restart job"]);
    steer(
        run,
        &["advance --to 1.2s", "restart store", "advance --to 1.5s"],
    );
    exec(run, "store", "sleep 1; echo slow >>/data/noted");
    steer(run, &["advance --to 3s"]);
}

#[test]
fn a_run_that_went_back_has_the_bytes_of_one_that_never_went_further() {
    let (scenario, flags) = (lab("rewind.toml"), ["--frames", "--pcap", "--tcp"]);
    let mut straight = Run::start(&scenario, &[&flags[..], &["--paused"]].concat());
    let more_flags = ["--until", "700ms", "--pace", "100", "--fail-fast"];
    let mut run = Run::start(&scenario, &[&flags[..], &more_flags].concat());
    steer(&run, &["freeze job"]);
    rewind(&run, "0s", 0);
    straight.clocks();
    assert_same_files(&run.out(), &straight.out());
    steer_early(&straight);
    steer_early(&run);

    exec(
        &run,
        "store",
        "echo late >>/data/noted; sh -c 'kill -SEGV $$'; sync",
    );
    steer(&run, &["advance --to 4s", "restart job", "crash store"]);
    steer(&run, &["advance --to 6.5s"]);
    // It would end the run a tenth of a second later.
    exec(&run, "job", "vt-assert always undone false");
    assert!(run.out().join("nodes/store/cores").exists());
    assert!(!run.left("job", "at-04").is_empty());
    let mut shell = vtctl();
    shell.args(["shell", "clock", "--run"]).arg(run.out());
    let shell = shell.stdin(Stdio::piped()).stderr(Stdio::piped());
    let mut shell = shell.stdout(Stdio::piped()).spawn().unwrap();
    let _keyboard = shell.stdin.take();
    std::io::Read::read_exact(shell.stdout.as_mut().unwrap(), &mut [0]).unwrap();

    let ahead = run.try_command(&["rewind", "--to", "7s"]);
    assert_eq!(ahead.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&ahead.stderr).contains("7s is ahead of the run"));
    rewind(&run, "3s", 3 * S);
    assert_same_files(&run.out(), &straight.out());
    let shell = shell.wait_with_output().unwrap();
    assert_eq!(shell.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&shell.stderr).contains("taken back to 3s"));

    // That is in the midst of the slow command, which goes on with the run.
    rewind(&run, "2.1s", 2100 * MS);
    assert_eq!(run.command(&["advance", "1ms"]), "paused at 2.101s\n");
    steer(&run, &["advance --to 3s"]);
    assert_same_files(&run.out(), &straight.out());

    for run in [&mut straight, &mut run] {
        run.command(&["resume"]);
        run.pass();
    }
    assert_same_files(&run.out(), &straight.out());
    assert!(straight.file("nodes/store/services/1.log").lines().count() > 50);
    let shown = ["tick 2", "tick 4"].map(|line| run.printed("stdout").matches(line).count());
    assert_eq!(shown, [1, 2]);
}

#[test]
fn a_run_from_a_checkpoint_of_the_one_before_has_the_bytes_of_a_fresh_one() {
    let scenario = |seed: u64, events: &[(&str, &str, &str)]| {
        let event = |(at, node, action): &(&str, &str, &str)| {
            format!("[[event]]\nat = '{at}'\nnode = '{node}'\naction = '{action}'\n")
        };
        let events: String = events.iter().map(event).collect();
        format!("seed = {seed}\n{}{events}", lab("rewind.toml"))
    };
    let (mut rig, folder) = (KeptRig::default(), tempfile::tempdir().unwrap());
    let mut run_in_rig = |text: &str| {
        let scenario = Source::new("test.toml".as_ref(), text.into()).scenario();
        let plan = vtsim_software::fit(scenario.unwrap(), Scheduler::Nsx).unwrap();
        let recording = vtsim_recorder::Options {
            out: folder.path().into(),
            log_frames: true,
            fails_fast: true,
            quiet: true,
            ..Default::default()
        };
        let options = Options::new(recording, Machine::EXACT);
        let record = rig.run(&plan, &options, Keep::Throughout).unwrap();
        assert_eq!(
            (record.error.map(|it| it.to_string()), rig.starts()),
            (None, 1)
        );
        VirtualTime::ZERO.until(rig.shared_time())
    };
    let assert_as_fresh = |text: &str, status| {
        let mut fresh = Run::start(text, &["--frames", "--fail-fast"]);
        fresh.end_with(status);
        assert_same_files(folder.path(), &fresh.out());
    };
    let (crash, restart) = (("4s", "clock", "crash"), ("7.9s", "clock", "restart"));
    let [freeze, thaw] = [("5s", "store", "freeze"), ("5.5s", "store", "thaw")];
    run_in_rig(&scenario(1, &[freeze, thaw]));
    let from = run_in_rig(&scenario(2, &[crash, freeze, thaw, restart]));
    assert_eq!(from, Span::from_millis(200));
    // Real time decides how far past it the checkpoints lie.
    let past_warm_up = from + Span::from_nanos(1);

    let shorter = scenario(2, &[crash, freeze, ("5.2s", "store", "thaw"), restart]);
    let from = run_in_rig(&shorter);
    assert!(
        (past_warm_up..Span::from_millis(5200)).contains(&from),
        "{from}"
    );
    assert_as_fresh(&shorter, 1);

    // With no restart to come, the crash ends the run long before the events differ.
    let for_good = scenario(2, &[crash, freeze, ("5.2s", "store", "thaw")]);
    let from = run_in_rig(&for_good);
    assert!((past_warm_up..Span::from_secs(4)).contains(&from), "{from}");
    assert_as_fresh(&for_good, 1);
}
