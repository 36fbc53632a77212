use serde_json::json;

use crate::harness::*;

pub static ENDINGS: SharedRun = SharedRun::new(|| {
    Run::passing(
        r#"
        [[node]]
        name = "web"
        services = [
            "htttpd -f",
            "echo one; echo '<b>two'; echo; sleep 1; kill -KILL $$",
            "sleep 0.5",
            "sleep 99",
        ]
        run = "sleep 3"
        [[node]]
        name = "again"
        services = ["[ $(date +%S) != 00 ] && sleep 99"]
        [[node]]
        name = "late"
        start = "3s"
        services = ["exit 4"]
        [[event]]
        at = "2s"
        node = "again"
        action = "restart"
        "#,
        &[],
    )
});

#[test]
fn each_services_end_is_recorded() {
    let run = &*ENDINGS;
    for (index, (exit, at)) in [(127, 0), (137, S), (0, 500 * MS)].into_iter().enumerate() {
        let service = format!("/nodes/web/services/{index}");
        assert_eq!(run.number(&format!("{service}/exit")), exit);
        // Five shells start on one vCPU, and each takes about 5 ms.
        assert_near(
            run.number(&format!("{service}/ended_ns")),
            at + 20 * MS,
            20 * MS,
        );
    }
    let (nodes, unended) = (
        &run.summary()["nodes"],
        json!({"exit": null, "ended_ns": null}),
    );
    assert_eq!(nodes["web"]["services"][3], unended);
    assert_eq!(nodes["again"]["services"], json!([unended]));
}

#[test]
fn a_failed_service_is_warned_of_with_its_last_line() {
    let run = &*ENDINGS;
    let expected = [
        (
            "web: warning: service 1, `htttpd -f`, exited with 127 at ",
            "htttpd: not found`",
        ),
        ("web: warning: service 2, ", "its last line was `<b>two`"),
        ("again: warning: service 1, ", "it printed nothing"),
        (
            "late: warning: service 1, `exit 4`, exited with 4 at 3.0",
            "it printed nothing",
        ),
    ];
    let warnings = run.warnings();
    assert_eq!(warnings.len(), expected.len(), "{warnings:#?}");
    for (warning, (start, end)) in warnings.iter().zip(expected) {
        assert!(
            warning.starts_with(start) && warning.ends_with(end),
            "{warning}"
        );
    }
    assert!(warnings[1].contains("was killed by SIGKILL"));
}

#[test]
fn the_report_tells_how_each_service_ended() {
    let run = &*ENDINGS;
    let report = run.file("report.html");
    for text in ["exit 127 at", "ran to the end", "tty = true"] {
        assert!(report.contains(text), "{text}");
    }
}

#[test]
fn with_a_tty_output_comes_by_line_and_unchanged() {
    let node = |name: &str, tty: bool| {
        format!(
            r#"
            [[node]]
            name = "{name}"
            tty = {tty}
            services = ["(echo ready; sleep 99) | grep ready"]
            run = """
                [ -t 1 ] && [ -t 2 ] && echo terminal >&2
                cat; head -c 300000 /dev/urandom | tee /out/sent; sleep 1
            """
            "#
        )
    };
    let run = Run::passing(&(node("piped", false) + &node("tty", true)), &[]);
    for (node, log, stderr) in [("piped", "", ""), ("tty", "ready\n", "terminal\n")] {
        let bytes = |name| std::fs::read(run.out().join("nodes").join(node).join(name)).unwrap();
        assert_eq!(bytes("services/1.log"), log.as_bytes());
        assert_eq!(bytes("stderr"), stderr.as_bytes());
        assert!(bytes("stdout").len() == 300_000 && bytes("stdout") == bytes("out/sent"));
    }
}
