//! `lvt` and `status`: the commands that look at a live run.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal};
use std::thread::sleep;
use std::time::Duration;

use serde_json::{Map, Value, json};
use vtsim_plan::suggestion;
use vtsim_protocol::daemon::{self, NodeState, NodeStatus, Request};

use crate::arguments::LiveRun;
use crate::exit::{Exit, Status, say};
use crate::live::ask;

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";
/// A table of more nodes would not fit on a screen.
const MAX_ROWS: usize = 40;

pub fn lvt(run: &LiveRun, only: Option<&str>, as_json: bool) -> Result<(), Exit> {
    let mut status = ask(run, Request::Status)?;
    let sys_lvt = status.clocks().fold(status.sys_lvt, Ord::min);
    if let Some(name) = only {
        let hint = suggestion(name, status.nodes.iter().map(|node| node.name.as_str()));
        status
            .nodes
            .retain(|node| node.name.eq_ignore_ascii_case(name));
        if status.nodes.is_empty() {
            return Err(Exit::new(
                Status::BadInput,
                format!("the run has no node {name:?}{hint}"),
            ));
        }
    }
    if as_json {
        let entry = |node: &daemon::NodeStatus| {
            (
                node.name.clone(),
                json!({"lvt_ns": node.lvt, "vcpus": node.vcpus}),
            )
        };
        let nodes: Map<_, _> = status.nodes.iter().map(entry).collect();
        say(json!({"sys_lvt_ns": sys_lvt, "nodes": nodes}));
        return Ok(());
    }
    let width = status
        .nodes
        .iter()
        .map(|node| node.name.len())
        .fold("SYS-LVT".len(), Ord::max);
    say(format!("{:width$}  {}", "SYS-LVT", sys_lvt));
    for node in &status.nodes {
        say(format!("{:width$}  {}", node.name, node.lvt));
    }
    Ok(())
}

pub fn show(run: &LiveRun, watch: bool, all: bool, as_json: bool) -> Result<(), Exit> {
    let mut status = ask(run, Request::Status)?;
    loop {
        let clear = if watch && !as_json && io::stdout().is_terminal() {
            CLEAR_SCREEN
        } else {
            ""
        };
        let text = if as_json {
            describe(&status).to_string()
        } else {
            table(&status, if all { usize::MAX } else { MAX_ROWS })
        };
        if !say(format!("{clear}{text}")) || !watch {
            return Ok(());
        }
        sleep(Duration::from_secs(1));
        match ask(run, Request::Status) {
            Ok(newer) => status = newer,
            // The run has ended.
            Err(_) => return Ok(()),
        }
    }
}

fn describe(status: &daemon::Status) -> Value {
    let entry = |node: &daemon::NodeStatus| {
        let fields = json!({
            "state": node.state,
            "lvt_ns": node.lvt,
            "cpu_ns": node.cpu,
            "exit": node.exit.map(|exit| exit.status),
        });
        (node.name.clone(), fields)
    };
    json!({
        "virtual_ns": status.sys_lvt,
        "paused": status.paused,
        "speed": status.speed,
        "frames": status.frames,
        "lost_frames": status.lost_frames,
        "nodes": status.nodes.iter().map(entry).collect::<Map<_, _>>(),
    })
}

fn state_of(node: &NodeStatus) -> String {
    format!("{:?}", node.state).to_lowercase()
}

/// Such as `998 running, 2 crashed`.
fn count_states(nodes: &[&NodeStatus]) -> String {
    let mut counts = BTreeMap::<_, usize>::new();
    for node in nodes {
        *counts.entry(state_of(node)).or_default() += 1;
    }
    let counts = counts
        .iter()
        .map(|(state, count)| format!("{count} {state}"));
    Vec::from_iter(counts).join(", ")
}

/// If there are too many nodes, those that are down or have failed come first.
fn table(status: &daemon::Status, max_rows: usize) -> String {
    let mut nodes = Vec::from_iter(&status.nodes);
    if nodes.len() > max_rows {
        nodes.sort_by_key(|node| {
            node.state == NodeState::Running && node.exit.is_none_or(|exit| exit.status == 0)
        });
    }
    let (shown, others) = nodes.split_at(nodes.len().min(max_rows));
    let (state, frames) = (
        if status.paused { "paused" } else { "running" },
        status.frames,
    );
    let speed = status
        .speed
        .map(|speed| format!(", speed {speed:.3} × real time"))
        .unwrap_or_default();
    let width = status
        .nodes
        .iter()
        .map(|node| node.name.len())
        .fold("NODE".len(), Ord::max);
    let row = |cells: [&str; 5]| {
        let [name, state, lvt, cpu, exit] = cells;
        format!("\n{name:width$}  {state:8} {lvt:>16} {cpu:>16}  {exit}")
    };
    let mut text = format!(
        "{state} at {}{speed}\nframes: {} held, {} delivered, {} dropped, {} late\n",
        status.sys_lvt,
        frames.in_flight,
        frames.delivered,
        frames.dropped.total(),
        frames.late
    ) + &row(["NODE", "STATE", "LVT", "CPU", "EXIT"]);
    if status.lost_frames > 0 {
        text.insert_str(
            0,
            &format!("frames lost when the daemon died: {}\n", status.lost_frames),
        );
    }
    for node in shown {
        let state = state_of(node);
        let exit = node.exit.map_or("-".into(), |exit| exit.status.to_string());
        text += &row([
            &node.name,
            &state,
            &node.lvt.to_string(),
            &node.cpu.to_string(),
            &exit,
        ]);
    }
    if !others.is_empty() {
        text += &format!("\nand {}; --all lists them", count_states(others));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_of_many_nodes_shows_those_that_are_down_and_counts_the_rest() {
        let node = |number| NodeStatus {
            name: format!("n{number}"),
            state: match number {
                9000 => NodeState::Crashed,
                _ => NodeState::Running,
            },
            ..NodeStatus::default()
        };
        let status = daemon::Status {
            nodes: (1..=10_000).map(node).collect(),
            ..daemon::Status::default()
        };
        let text = table(&status, 2);
        let lines = Vec::from_iter(text.lines().skip(4));
        assert!(lines[0].starts_with("n9000   crashed"), "{text}");
        assert!(lines[1].starts_with("n1      running"), "{text}");
        assert_eq!(lines[2..], ["and 9998 running; --all lists them"]);
    }
}
