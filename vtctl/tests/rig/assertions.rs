//! What a run says of assertions, metrics and dead services, and its merged log.

use serde_json::{Value, json};

use crate::harness::*;

/// Frames from the client do not reach the server for a second. Only `victim` is hit itself.
const SCENARIO: &str = r#"
    strict = true
    event = [
        { at = "1s", partition = { from = "client", to = "server" } },
        { at = "2s", heal = { from = "client", to = "server" } },
        { at = "1s", node = "victim", clock = { step = "5s" } },
    ]
    [[node]]
    name = "server"
    services = ["sleep 0.5; echo hel'lo' from the server; sleep 3; echo bye; exit 7"]
    run = """
        heard() { awk '/^Icmp: [0-9]/ { print $2 }' /proc/net/snmp; }
        sleep 1.2; ping -4 -c 1 -W 1 client >/dev/null; echo heard $(heard) >>$VT_METRICS
        sleep 1.5
    """
    [[node]]
    name = "victim"
    services = ["sleep 1.5; exit 7"]
    [[node]]
    name = "client"
    run = '''
        say() { echo "{\"$1\": \"$2\", \"condition\": $3, \"details\": {\"n\": $4}}" >>$VT_ASSERT; }
        sdk() {
            echo '{"antithesis_assert": {"hit": '$2', "must_hit": true, "assert_type": "sometimes",' \
                '"display_type": "Sometimes", "message": "'$1'", "id": "'$1'", "condition": '$2'}}' \
                >>$ANTITHESIS_SDK_LOCAL_OUTPUT
        }
        sdk declared false; sdk reached false; sdk reached true
        say always '<b>sound</b>' true 1
        sleep 0.25; echo hello; sleep 0.5; echo not yet valid >&2
        sleep 1; say always '<b>sound</b>' false 2
        sleep 1; say always '<b>sound</b>' false 3
        echo '{"sometimes": "broken", "condition": }' >>$VT_ASSERT
        awk '/^Icmp: [0-9]/ { print "heard", $2 }' /proc/net/snmp >>$VT_METRICS
    '''
"#;

/// Each line's tenths of a second, and the rest of its words.
fn log(run: &Run, words: &[&str]) -> Vec<(i64, String)> {
    let output = vtctl().arg("logs").arg(run.out()).args(words).output();
    let text = String::from_utf8(output.unwrap().stdout).unwrap();
    let line = |line: &str| {
        let (time, rest) = line.trim().split_once("s ").expect(line);
        let rest = Vec::from_iter(rest.split_whitespace()).join(" ");
        (
            time.replace('.', "").parse::<i64>().unwrap() / 100_000,
            rest,
        )
    };
    text.lines().map(line).collect()
}

pub static RUN: SharedRun = SharedRun::new(|| {
    let mut run = Run::start(SCENARIO, &[]);
    run.finish(1, "failed");
    run
});

#[test]
fn a_failed_assertion_and_a_dead_service_fail_a_strict_run() {
    let run = &*RUN;
    let summary = run.summary();
    let causes = summary["failures"].as_array().unwrap().iter();
    assert_eq!(
        Value::from_iter(causes.map(|it| it["cause"].clone())),
        json!([
            "always \"<b>sound</b>\" failed",
            "server: service 1 exited with 7"
        ])
    );
}

#[test]
fn assertions_are_counted_and_their_first_failure_is_kept() {
    let run = &*RUN;
    let summary = run.summary();
    let always = &summary["assertions"][0];
    assert_eq!((&always["count"], &always["held"]), (&json!(3), &json!(1)));
    assert_eq!(always["first_failure"]["details"], r#"{"n":2}"#);
    assert_near(run.number("/failures/0/time_ns"), 1760 * MS, 10 * MS);
    assert_eq!(summary["never_held"], json!(["declared"]));
}

#[test]
fn a_damaged_line_a_failure_and_a_date_problem_are_printed() {
    let run = &*RUN;
    assert!(run.warnings().iter().any(|it| it.contains("is not JSON")));
    run.assert_printed("failed in 2 of 3 checks");
    run.assert_printed("write start_date = \"now\"");
}

#[test]
fn metrics_show_that_a_partition_can_be_one_way() {
    let run = &*RUN;
    let summary = run.summary();
    // The server's request arrived, and the answer did not.
    let heard = ["client", "server"].map(|node| &summary["nodes"][node]["metrics"]["heard"]);
    assert_eq!(heard, [&json!(1.0), &json!(0.0)]);
}

#[test]
fn the_log_merges_output_events_and_failures_by_time() {
    let run = &*RUN;
    let expected = [
        (2, "client stdout hello"),
        (5, "server service1 hello from the server"),
        (7, "client stderr not yet valid"),
        (10, "- event partition"),
        (10, "victim event clock step"),
        (17, "client failure client: always"),
        (20, "- event heal"),
        (35, "server service1 bye"),
        (35, "server failure server: service 1"),
    ];
    let lines = log(run, &[]);
    assert_eq!(lines.len(), expected.len(), "{lines:#?}");
    for (line, (tenths, start)) in lines.iter().zip(expected) {
        assert!(line.0 == tenths && line.1.starts_with(start), "{lines:#?}");
    }
    let part = log(run, &["client", "--from", "300ms", "--to", "1s"]);
    assert_eq!(part, lines[2..4]);
}

#[test]
fn the_report_shows_and_filters_the_log_and_the_assertions() {
    let run = &*RUN;
    let seen = seen_on_a_phone(run);
    assert_eq!(
        seen["lines_with_hello"],
        json!(["hello", "hello from the server"])
    );
    assert_eq!(seen["lines_of_client"].as_array().unwrap().len(), 5);
    for text in ["<b>sound</b>", "failed in 2 of 3 checks", "declared"] {
        assert!(seen["text"].as_str().unwrap().contains(text), "{text}");
    }
    assert_eq!(seen["overflow"], 0);
}
