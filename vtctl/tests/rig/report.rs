use std::fs;
use std::process::Command;

use serde_json::{Value, json};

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

/// Shows the report in a frame as wide as a phone, and prints what a reader would find there.
const PHONE: &str = r#"
    <iframe src="report.html" width="360" height="640"></iframe><pre id="found"></pre>
    <script>onload = () => {
        const page = frames[0].document, all = selector => [...page.querySelectorAll(selector)];
        found.textContent = JSON.stringify({
            heading: page.querySelector("h1").innerText,
            drawn: all("figure").filter(figure => figure.querySelector("svg")?.clientWidth > 300).map(figure => figure.ariaLabel),
            labels: all("svg text").map(text => text.textContent.trim()),
            overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
            active: all("script, img, link, [src], [href]").length + (window.wasRun ? 1 : 0),
            text: page.body.innerText,
        }).replaceAll("<", "\\u003c").replaceAll(">", "\\u003e");
    }</script>
"#;

fn seen_on_a_phone(run: &Run) -> Value {
    let (page, profile) = (run.out().join("phone.html"), tempfile::tempdir().unwrap());
    fs::write(&page, PHONE).unwrap();
    let output = Command::new("chromium")
        .args("--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking".split(' '))
        .args("--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom".split(' '))
        .args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"))
        .arg(format!("--user-data-dir={}", profile.path().display()))
        .arg(page)
        .output()
        .unwrap();
    let dom = String::from_utf8_lossy(&output.stdout);
    let found = dom
        .split_once("id=\"found\">")
        .and_then(|(_, rest)| rest.split_once("</pre>"));
    serde_json::from_str(found.unwrap_or_else(|| panic!("{output:?}")).0).unwrap()
}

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
