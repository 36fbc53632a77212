use std::thread::sleep;
use std::time::Duration;

use serde_json::json;

use crate::harness::*;

fn all_at(time: i64) -> serde_json::Value {
    let node = json!({"lvt_ns": time, "vcpus": [time]});
    json!({"sys_lvt_ns": time, "nodes": {"busy": node, "idle": node, "ticker": node}})
}

#[test]
fn advance_leaves_every_clock_at_the_asked_time() {
    let mut run = Run::start(
        r#"
        stop = "10h"
        [[node]]
        name = "busy"
        dilation = 0.25
        services = ["yes >/dev/null & sleep 0.4; kill $!"]
        [[node]]
        name = "idle"
        [[node]]
        name = "ticker"
        programs = ["vtsim-probe"]
        services = ["for i in 1 2 3 4 5; do sleep 0.1; vtsim-probe date; done"]
        "#,
        &["--paused"],
    );
    let ticks = |run: &Run| run.file("nodes/ticker/services/1.log").lines().count();
    assert_eq!(run.clocks(), all_at(0));

    assert_eq!(run.command(&["advance", "250ms"]), "paused at 250ms\n");
    for _ in 0..2 {
        assert_eq!(run.clocks(), all_at(250 * MS));
        assert_eq!(ticks(&run), 2);
        sleep(Duration::from_secs(1));
        // This one reaches Xen, where `lvt` reads the last report.
        assert_eq!(run.command(&["pause"]), "paused at 250ms\n");
    }
    run.command(&["advance", "1ns"]);
    assert_eq!(run.clocks(), all_at(250 * MS + 1));
    run.command(&["advance", "--to", "3s"]);
    assert_eq!(run.clocks(), all_at(3 * S));
    assert_eq!(ticks(&run), 5);

    for (refused, cause) in [
        (&["advance", "--to", "2s"][..], "cannot go back"),
        (&["advance", "11h"], "past the scenario's stop"),
        (&["advance", "5"], "has no unit"),
        (&["lvt", "nobody"], "no node"),
    ] {
        let output = run.try_command(refused);
        assert_eq!(output.status.code(), Some(2), "{refused:?}");
        assert!(
            String::from_utf8_lossy(&output.stderr).contains(cause),
            "{output:?}"
        );
    }
    assert_eq!(run.command(&["lvt", "idle"]), "SYS-LVT  3s\nidle     3s\n");

    run.command(&["resume"]);
    run.command(&["pause"]);
    let clocks = run.clocks();
    let paused_at = clocks["sys_lvt_ns"].as_i64().unwrap();
    assert!(paused_at > 3 * S);
    assert_eq!(clocks, all_at(paused_at));

    run.command(&["resume"]);
    run.pass();
    assert_eq!(run.number("/virtual_ns"), 36_000 * S);
}

#[test]
fn live_commands_work_in_dom0() {
    let script = "vtctl advance 5ms && vtctl lvt --json && sleep 1; vtctl resume";
    let mut run =
        Run::start_with_script("stop = '1s'\n[[node]]\nname = 'a'", &["--paused"], script);
    run.pass();
    let expected = r#"{"sys_lvt_ns":5000000,"nodes":{"a":{"lvt_ns":5000000,"vcpus":[5000000]}}}"#;
    assert!(
        run.file("rig.log").contains(expected),
        "{}",
        run.file("rig.log")
    );
}

#[test]
fn a_paced_run_does_not_outrun_the_wall_clock() {
    let run = Run::passing("[[node]]\nname = 'a'\nrun = 'sleep 3'", &["--pace", "1"]);
    assert!(run.summary()["wall_s"]["run"].as_f64().unwrap() > 2.9);
}
