//! Opens a page in a real browser.

use std::fs;
use std::process::Command;

use serde_json::Value;

use super::Run;

/// Shows the report in a frame as wide as a phone, and prints what a reader would find there.
const PHONE: &str = r#"
    <iframe src="report.html" width="360" height="640"></iframe><pre id="found"></pre>
    <script>onload = () => {
        const page = frames[0].document, all = selector => [...page.querySelectorAll(selector)];
        const filtered = (node, text) => {
            const [list, field] = page.querySelector("fieldset")?.elements ?? [];
            if (!list) return null;
            [list.value, field.value] = [node, text];
            field.dispatchEvent(new Event("input", { bubbles: true }));
            return all(".log tr").filter(row => row.offsetParent).map(row => row.lastChild.textContent);
        };
        found.textContent = JSON.stringify({
            heading: page.querySelector("h1").innerText,
            drawn: all("figure").filter(figure => figure.querySelector("svg")?.clientWidth > 300).map(figure => figure.ariaLabel),
            labels: all("svg text").map(text => text.textContent.trim()),
            overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
            active: all("script, img, link, [src], [href]").length + (window.wasRun ? 1 : 0),
            text: page.body.innerText,
            lines_with_hello: filtered("", "HELLO"),
            lines_of_client: filtered("client", ""),
        }).replaceAll("<", "\\u003c").replaceAll(">", "\\u003e");
    }</script>
"#;

pub fn seen_on_a_phone(run: &Run) -> Value {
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
