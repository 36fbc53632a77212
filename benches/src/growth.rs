//! What a job ten times the size costs. No ratio should be much over ten.

use std::fs;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::median;
use crate::results::Results;
use crate::run::{beside, node, with_programs};

/// A scenario, and the file `data` beside it.
type Input = (String, String);

struct Job {
    name: &'static str,
    command: &'static str,
    usual: usize,
    input: fn(usize) -> Input,
}

const JOBS: [Job; 10] = [
    Job {
        name: "links",
        command: "check",
        usual: 10_000,
        input: |links| (ring_of_links(links), String::new()),
    },
    Job {
        name: "events",
        command: "check",
        usual: 5000,
        input: events,
    },
    Job {
        name: "GML edges",
        command: "check",
        usual: 10_000,
        input: gml,
    },
    Job {
        name: "GraphML edges",
        command: "check",
        usual: 10_000,
        input: graphml,
    },
    Job {
        name: "trace lines",
        command: "check",
        usual: 500_000,
        input: trace,
    },
    Job {
        name: "ns-2 moves",
        command: "check",
        usual: 100_000,
        input: moves,
    },
    Job {
        name: "edges in a run",
        command: "run",
        usual: 10_000,
        input: gml,
    },
    Job {
        name: "frames in a run",
        command: "run",
        usual: 2000,
        input: |frames| pair(&format!("vtsim-probe round-trips n1 {}", frames / 2)),
    },
    Job {
        name: "MB printed in a run",
        command: "run",
        usual: 20,
        input: |size| pair(&format!("dd if=/dev/zero bs=1000000 count={size}")),
    },
    Job {
        name: "hours in a run",
        command: "run",
        usual: 1,
        input: |hours| pair(&format!("sleep {hours}h")),
    },
];

fn repeat(count: usize, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect()
}

/// Ten edges for each vertex, to those that follow it in a ring.
fn ends(edge: usize, edges: usize) -> (usize, usize) {
    (edge / 10, (edge / 10 + edge % 10 + 1) % (edges / 10))
}

fn ring_of_links(links: usize) -> String {
    let link = |edge| {
        let (a, b) = ends(edge, links);
        format!("[[link]]\nbetween = ['s{a}', 's{b}']\nlatency = '2ms'\n")
    };
    format!("{}attach = 's0'\n", node(1))
        + &repeat(links / 10, |n| format!("[[switch]]\nname = 's{n}'\n"))
        + &repeat(links, link)
}

fn events(count: usize) -> Input {
    let event = |edge| {
        let (a, b) = ends(edge, count);
        format!("[[event]]\nat = '{edge}ms'\nlink = ['s{a}', 's{b}']\nup = false\n")
    };
    (ring_of_links(count) + &repeat(count, event), String::new())
}

fn on_topology(graph: String) -> Input {
    let nodes = format!(
        "{}attach = 0\n{}attach = 50\nrun = 'ping -c 3 n1'\n",
        node(1),
        node(2)
    );
    (nodes + "[topology]\nfile = 'data'", graph)
}

fn gml(edges: usize) -> Input {
    let edge = |edge| {
        let (a, b) = ends(edge, edges);
        format!("edge [ source {a} target {b} latency \"1 ms\" ]\n")
    };
    on_topology(format!(
        "graph [\n{}{}]",
        repeat(edges / 10, |n| format!("node [ id {n} ]\n")),
        repeat(edges, edge)
    ))
}

fn graphml(edges: usize) -> Input {
    let edge = |edge| {
        let (a, b) = ends(edge, edges);
        format!("<edge source='{a}' target='{b}'/>\n")
    };
    let vertices = repeat(edges / 10, |n| format!("<node id='{n}'/>\n"));
    on_topology(format!(
        "<graphml><graph>{vertices}{}</graph></graphml>",
        repeat(edges, edge)
    ))
}

fn trace(lines: usize) -> Input {
    (
        node(1) + "[network]\ntrace = 'data'",
        repeat(lines, |n| format!("{n}\n")),
    )
}

fn moves(count: usize) -> Input {
    let order = |n| {
        format!(
            "$ns_ at {n} \"$node_({}) setdest {} 0 1\"\n",
            n % 100,
            n % 997
        )
    };
    (
        node(1) + "track = 0\n[wireless]\nrange = 250\nmobility = 'data'",
        repeat(count, order),
    )
}

fn pair(script: &str) -> Input {
    let nodes = format!(
        "{}services = ['vtsim-probe echo']\n{}start = '1s'\nrun = '{script}'",
        node(1),
        node(2)
    );
    (format!("stop = '1d'\n{nodes}"), String::new())
}

/// Seconds and MiB.
fn cost(command: &str, (scenario, data): Input, runs: usize) -> Result<[f64; 2]> {
    let folder = tempfile::tempdir()?;
    fs::write(folder.path().join("s.toml"), with_programs(&scenario)?)?;
    fs::write(folder.path().join("data"), data)?;
    // Only the first run may have to boot, so the median is of one that finds its saved rig.
    median::of(runs, || {
        let (began, mut time) = (Instant::now(), Command::new("/usr/bin/time"));
        time.args(["-f", "%M", "-o", "peak"])
            .arg(beside("vtctl")?)
            .args([command, "s.toml"]);
        let output = time.current_dir(&folder).stdout(Stdio::null()).output()?;
        ensure!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        let seconds = began.elapsed().as_secs_f64();
        let kib: f64 = fs::read_to_string(folder.path().join("peak"))?
            .trim()
            .parse()?;
        Ok([seconds, kib / 1024.0])
    })
}

pub fn all(quick: bool) -> Result<Results> {
    let mut results = Results::default();
    for job in JOBS.iter().filter(|job| !quick || job.command == "check") {
        let [usual, tenfold] = [1, 10].map(|factor| {
            cost(
                job.command,
                (job.input)(factor * job.usual),
                median::runs(quick),
            )
        });
        let (usual, tenfold, row) = (usual?, tenfold?, format!("{} {}", job.usual, job.name));
        for (index, (unit, ratio)) in [("s", "time_ratio"), ("mib", "memory_ratio")]
            .into_iter()
            .enumerate()
        {
            results.cell(&row, unit, usual[index]);
            results.cell(&row, ratio, tenfold[index] / usual[index]);
        }
    }
    Ok(results)
}
