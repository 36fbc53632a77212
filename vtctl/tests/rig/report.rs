use std::fs;

use serde_json::json;

use crate::harness::*;

const SCENARIO: &str = r#"
    [network]
    bandwidth = "1Mbit"
    queue = 20
    [[node]]
    name = "server"
    [[node]]
    name = "client"
    run = """
        echo '</pre><script>top.wasRun = true</script><img src="x.png">'
        ping -c 3 -w 3 server; yes 'a long line with nowhere to end' | head -c 3000000 | tr -d '\\n' >&2; exit 4
    """
    [[switch]]
    name = "core"
    [[link]]
    between = ["server", "core"]
    [[link]]
    between = ["client", "core"]
    [[flow]]
    from = "core"
    to = "server"
    rate = "2Mbit"
    start = "200ms"
    stop = "700ms"
    [[event]]
    at = "1500ms"
    link = ["client", "core"]
    up = false
"#;

#[test]
fn the_report_fits_a_phone_and_shows_output_as_text() {
    let mut run = Run::start(SCENARIO, &["--quiet"]);
    run.finish(1, "failed");
    let seen = seen_on_a_phone(&run);
    assert_eq!(seen["heading"], "test failed");
    assert_eq!(
        seen["drawn"],
        json!([
            "Topology",
            "Timeline",
            "Throughput of the busiest links",
            "The longest queues",
            "Delay of the nodes' frames",
            "Drops",
            "Progress"
        ])
    );
    for label in ["core", "client", "core → server", "full queue"] {
        assert!(
            seen["labels"].as_array().unwrap().contains(&json!(label)),
            "{label}"
        );
    }
    assert_eq!((&seen["overflow"], &seen["active"]), (&json!(0), &json!(0)));
    for text in [
        "</pre><script>top.wasRun = true</script>",
        "link client – core down",
        "exit 4",
        "bytes left out",
        "Booting the nodes",
    ] {
        assert!(seen["text"].as_str().unwrap().contains(text), "{text}");
    }

    let first = run.file("report.html");
    assert!(first.len() < 300_000);
    fs::remove_file(run.out().join("report.html")).unwrap();
    assert!(
        vtctl()
            .arg("report")
            .arg(run.out())
            .status()
            .unwrap()
            .success()
    );
    assert!(run.file("report.html") == first);
}
