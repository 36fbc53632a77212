//! `logs`: a run's output and events, in the order of virtual time.

use std::io::{self, BufWriter, Write};

use vtsim_plan::{Span, suggestion};
use vtsim_recorder::tell;
use vtsim_report::log::Log;

use crate::arguments::Logs;
use crate::exit::{Exit, Status};

/// Whether `name` is the node's own, or its group's.
fn names(name: &str, node: &str) -> bool {
    let (start, index) = node.split_at_checked(name.len()).unwrap_or_default();
    start.eq_ignore_ascii_case(name) && index.bytes().all(|byte| byte.is_ascii_digit())
}

/// All of them, if no names are given.
fn chosen_nodes<'a>(log: &'a Log, wanted: &[String]) -> Result<Vec<&'a str>, String> {
    let mut chosen = Vec::from_iter(log.node_names().filter(|_| wanted.is_empty()));
    for name in wanted {
        let own = log
            .node_names()
            .find(|node| node.eq_ignore_ascii_case(name));
        let members = log.node_names().filter(|node| names(name, node));
        let found = own.map_or(members.collect(), |node| vec![node]);
        if found.is_empty() {
            let hint = suggestion(name, log.node_names());
            return Err(format!("the run has no node {name:?}{hint}"));
        }
        chosen.extend(found);
    }
    Ok(chosen)
}

pub fn show(arguments: &Logs) -> Result<(), Exit> {
    let refuse = |cause: String| Exit::new(Status::BadInput, cause);
    let (from, to) = (
        arguments.from.unwrap_or_default(),
        arguments.to.unwrap_or(Span::FOREVER),
    );
    if from > to {
        return Err(refuse(format!("--from {from} is after --to {to}")));
    }
    let log = Log::open(&arguments.folder)
        .map_err(|error| refuse(format!("that is not a run's folder: {error}")))?;
    let nodes = chosen_nodes(&log, &arguments.nodes).map_err(refuse)?;
    let width = nodes
        .iter()
        .map(|name| name.len())
        .max()
        .unwrap_or_default();
    let (mut out, mut has_told) = (BufWriter::new(io::stdout().lock()), false);
    for line in log.lines(|node| nodes.contains(&node)) {
        match line.time_ns.map(Span::from_nanos) {
            Some(time) if time < from => continue,
            Some(time) if time > to => break,
            None if !std::mem::replace(&mut has_told, true) => {
                tell("vtctl: the release that made this run kept no times for its output");
            }
            _ => {}
        }
        let (time, source, text) = (line.time(), &line.source, &line.text);
        let node = if line.node.is_empty() {
            "-"
        } else {
            &line.node
        };
        // The reader may be `head`.
        if writeln!(out, "{time:>11} {node:width$} {source:8} {text}").is_err() {
            break;
        }
    }
    Ok(())
}
