//! The merged log, of a folder that is written by hand.

use std::fs;

use serde_json::json;
use vtsim_report::log::Log;

#[test]
fn lines_come_by_the_time_of_their_first_byte() {
    let folder = tempfile::tempdir().unwrap();
    let node = |name| json!({"name": name, "start_ns": 0, "expect": 0, "services": ["serve"]});
    let nodes = ["a", "b"].map(node);
    let scenario = json!({"sample_ns": 1, "nodes": nodes, "switches": [], "links": []});
    let failure = json!({"cause": "", "node": "a", "time_ns": 30, "text": "it broke"});
    for (path, text) in [
        ("scenario.json", &*scenario.to_string()),
        ("summary.json", &json!({"failures": [failure]}).to_string()),
        ("events.csv", "time_ns,node,event\n20,,heal\n30,b,crash\n"),
        ("nodes/a/console.log", "booting\noops\n"),
        ("nodes/a/stdout", "one line\ntwo\r\nno end"),
        (
            "nodes/a/times.csv",
            "time_ns,file,bytes\n,console.log,8\n10,stdout,3\n25,console.log,5\n30,stdout,17\n",
        ),
        ("nodes/b/services/1.log", "\u{1b}[2Jready\nnot timed yet\n"),
        (
            "nodes/b/times.csv",
            "time_ns,file,bytes\n20,services/1.log,10\n40,serv",
        ),
    ] {
        let path = folder.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    let log = Log::open(folder.path()).unwrap();
    let lines = |wanted: &str| -> Vec<String> {
        let lines = log.lines(|node| wanted.contains(node));
        lines
            .map(|it| {
                format!(
                    "{} {} {} {}",
                    it.time_ns.unwrap(),
                    it.node,
                    it.source,
                    it.text
                )
            })
            .collect()
    };
    assert_eq!(
        lines("ab"),
        [
            "10 a stdout one line",
            "20  event heal",
            "20 b service1 \u{fffd}[2Jready",
            "25 a console oops",
            "30 b event crash",
            "30 a stdout two",
            "30 a stdout no end",
            "30 a failure it broke",
        ]
    );
    let of_b = lines("ab").into_iter().filter(|it| !it.contains(" a "));
    assert_eq!(lines("b"), Vec::from_iter(of_b));
}

#[test]
fn an_abridged_log_has_its_start_and_all_around_the_failure() {
    let folder = tempfile::tempdir().unwrap();
    let node = json!({"name": "a", "start_ns": 0, "expect": 0, "services": []});
    let scenario = json!({"sample_ns": 1, "nodes": [node], "switches": [], "links": []});
    let failure = json!({"cause": "", "node": "a", "time_ns": 250_000, "text": "it broke"});
    let stdout = String::from_iter((0..300_000).map(|number| format!("{number:06}\n")));
    let times = String::from_iter((0..300_000).map(|number| format!("{number},stdout,7\n")));
    fs::create_dir_all(folder.path().join("nodes/a")).unwrap();
    for (path, text) in [
        ("scenario.json", scenario.to_string()),
        ("summary.json", json!({"failures": [failure]}).to_string()),
        ("nodes/a/stdout", stdout),
        ("nodes/a/times.csv", format!("time_ns,file,bytes\n{times}")),
    ] {
        fs::write(folder.path().join(path), text).unwrap();
    }
    let log = Log::open(folder.path()).unwrap();
    let (lines, has_gaps) = log.abridged(14);
    assert!(has_gaps);
    assert_eq!(
        Vec::from_iter(lines.take(6).map(|line| line.text)),
        ["000000", "000001", "249999", "250000", "it broke", "250001"]
    );
}
