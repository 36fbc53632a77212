use serde_json::Value;

use crate::harness::*;

const PINGER: &str = r#"
    [[node]]
    name = "client"
    run = "ping -c 9 -W 1 server; true"
    [[node]]
    name = "server"
    services = ["echo up at $(date +%S); sleep 2; echo awake at $(date +%S)"]
"#;

/// The same four changes, scripted in one test and live in the other.
const CHANGES: [(&str, &str); 4] = [
    ("1.5s", "freeze"),
    ("3.5s", "thaw"),
    ("4.5s", "crash"),
    ("6.5s", "restart"),
];

fn check_changes(run: &Run) {
    assert_eq!(ping_replies(&run.stdout("client")), [0, 1, 4, 7, 8]);
    assert_eq!(run.number("/frames/dropped/down"), 4);
    // The sleep that was due while it was frozen ends as it thaws.
    assert!(
        run.file("nodes/server/services/1.log")
            .starts_with("up at 00\nawake at 03\nup at 06\n")
    );
    assert_eq!(
        run.file("nodes/server/console.log")
            .matches("Linux version")
            .count(),
        2
    );
}

#[test]
fn scripted_events_happen_on_time() {
    let event =
        |(at, action)| format!("[[event]]\nat = '{at}'\nnode = 'server'\naction = '{action}'\n");
    check_changes(&Run::passing(
        &(PINGER.to_owned() + &CHANGES.map(event).concat()),
        &[],
    ));
}

#[test]
fn live_commands_do_the_same_and_status_shows_it() {
    let mut run = Run::start(PINGER, &["--paused"]);
    let mut seen = Vec::new();
    for (at, command) in CHANGES {
        run.command(&["advance", "--to", at]);
        assert!(
            run.command(&[command, "server"])
                .ends_with(&format!("at {at}\n"))
        );
        run.command(&["advance", "100ms"]);
        let status: Value = serde_json::from_str(&run.command(&["status", "--json"])).unwrap();
        let server = &status["nodes"]["server"];
        seen.push(format!(
            "{} {}",
            server["state"].as_str().unwrap(),
            server["lvt_ns"].as_i64().unwrap() / MS
        ));
    }
    assert_eq!(
        seen,
        [
            "frozen 1500",
            "running 3600",
            "crashed 4500",
            "running 6600"
        ]
    );
    assert_eq!(
        run.try_command(&["freeze", "nobody"]).status.code(),
        Some(2)
    );

    let mut watch = vtctl();
    watch.args(["status", "--watch", "--run"]).arg(run.out());
    let mut watch = watch.stdout(std::process::Stdio::piped()).spawn().unwrap();
    let lines = std::io::BufRead::lines(std::io::BufReader::new(watch.stdout.take().unwrap()));
    let headers = lines
        .map(Result::unwrap)
        .filter(|line| line.starts_with("paused at 6.6s, speed 0.000"));
    assert_eq!(headers.take(2).count(), 2);
    run.command(&["resume"]);
    run.pass();
    assert!(watch.wait().unwrap().success());
    check_changes(&run);
}

#[test]
fn a_restart_runs_the_commands_again_and_accounts_for_frames_on_their_way() {
    ["direct", "netfilter"].into_iter().for_each(check_restart);
}

fn check_restart(path: &str) {
    let run = Run::passing(
        r#"
        [network]
        latency = "400ms"
        [[node]]
        name = "a"
        run = "date +%S; ping -c 1 b | grep -c from"
        [[node]]
        name = "b"
        [[event]]
        at = "200ms"
        node = "a"
        action = "crash"
        [[event]]
        at = "300ms"
        node = "a"
        action = "restart"
        [[event]]
        at = "900ms"
        node = "a"
        action = "restart"
        "#,
        &["--datapath", path],
    );
    assert_eq!(run.numbers("a"), [0, 0, 0, 1]);
    assert_eq!(
        (
            run.number("/frames/dropped/down"),
            run.number("/frames/delivered")
        ),
        (2, 3)
    );
}
