//! The page and the log of a run with more nodes than can be drawn, or have a file open each.

use std::fs;
use std::path::Path;

use serde_json::{Map, Value, json};
use vtsim_report::log::Log;

const NODES: usize = 1300;
const FAILED: usize = 1276;

/// The nodes are dealt out to a ring of switches. Each prints a line, the last of them first.
fn write_run(folder: &Path, switches: usize) {
    let write = |path: &str, text: String| fs::write(folder.join(path), text).unwrap();
    let (mut nodes, mut results) = (Vec::new(), Map::new());
    for number in 0..NODES {
        let (name, attach) = (format!("n{number}"), format!("s{}", number % switches));
        nodes.push(json!({"name": name, "attach": attach, "run": "work"}));
        fs::create_dir_all(folder.join("nodes").join(&name)).unwrap();
        write(&format!("nodes/{name}/stdout"), "hello\n".into());
        let times = format!("time_ns,file,bytes\n{},stdout,6\n", NODES - number);
        write(&format!("nodes/{name}/times.csv"), times);
        let exit = u8::from(number == FAILED);
        results.insert(
            name,
            json!({"exit": exit, "ended_ns": NODES, "lvt_ns": NODES}),
        );
    }
    let switch = |number: usize| format!("s{}", number % switches);
    let link = |number| json!({"between": [switch(number), switch(number + 1)]});
    let scenario = json!({
        "sample_ns": 1,
        "nodes": nodes,
        "switches": (0..switches).map(|number| json!({"name": switch(number)})).collect::<Value>(),
        "links": (0..switches).map(link).collect::<Value>(),
    });
    let summary = json!({"format": 1, "outcome": "failed", "virtual_ns": NODES, "nodes": results});
    write("scenario.json", scenario.to_string());
    write("summary.json", summary.to_string());
    for table in ["links.csv", "delays.csv", "events.csv", "progress.csv"] {
        write(table, String::new());
    }
}

#[test]
fn the_page_stays_small_and_shows_the_failure_and_the_log_has_every_node() {
    let folder = tempfile::tempdir().unwrap();
    write_run(folder.path(), 10);
    let page = fs::read_to_string(vtsim_report::write(folder.path()).unwrap()).unwrap();
    assert!(page.len() < 400 << 10, "{}", page.len());
    for part in [
        "n0 +129</text>",
        "n6 +128</text>",
        ">n1276</text>",
        "nodes/n1276/stdout",
        "These are 300 of the 1300 nodes",
    ] {
        assert!(page.contains(part), "{part}");
    }

    let log = Log::open(folder.path()).unwrap();
    let writers = log.lines(|_| true).map(|line| line.node);
    assert!(writers.eq((0..NODES).rev().map(|number| format!("n{number}"))));
}
