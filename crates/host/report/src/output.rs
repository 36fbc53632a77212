//! Shows what each node printed, as text, within a budget that keeps the page quick.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use maud::{Markup, html};
use vtsim_protocol::agent::Stream;
use vtsim_protocol::daemon::NodeState;
use vtsim_results::NodeSummary;
use vtsim_results::description::Node;
use vtsim_results::files::{self, word};

use crate::chart::shortened;
use crate::folder::{Run, duration};

const PAGE_BYTES: u64 = 2 << 20;
const FILE_BYTES: (u64, u64) = (512, 64 << 10);
/// With more nodes than this, only those that failed start open, and only this many of them.
const MAX_OPEN: usize = 4;
const MAX_NODES: usize = 300;
const SHOWN_SCRIPT_CHARS: usize = 80;

/// The whole file, or its start and its end.
fn excerpt(path: &Path, most: u64) -> io::Result<String> {
    let (mut file, mut bytes) = (File::open(path)?, Vec::new());
    let length = file.metadata()?.len();
    if length > most {
        (&file).take(most / 2).read_to_end(&mut bytes)?;
        bytes.extend(format!("\n[… {} bytes left out …]\n", length - most / 2 * 2).bytes());
        file.seek(SeekFrom::Start(length - most / 2))?;
    }
    file.take(most).read_to_end(&mut bytes)?;
    let text = String::from_utf8_lossy(&bytes).replace("\r\n", "\n");
    Ok(text.replace(
        |c: char| c.is_control() && !matches!(c, '\n' | '\t'),
        "\u{fffd}",
    ))
}

/// The console matters only if the node did not get through, or ran out of memory.
fn files_of(run: &Run, node: &Node) -> Vec<String> {
    let result = run.result(node);
    let is_unfinished = node.run.is_some() && result.run.exit.is_none();
    let is_suspect = result.state == NodeState::Halted || is_unfinished || result.oom_kills > 0;
    files::streams(node.services.len())
        .filter(|&stream| is_suspect || stream != Stream::Console)
        .map(|stream| path_of(node, stream))
        .filter(|path| {
            run.path
                .join(path)
                .metadata()
                .is_ok_and(|file| file.len() > 0)
        })
        .collect()
}

fn path_of(node: &Node, stream: Stream) -> String {
    format!(
        "{}/{}/{}",
        files::NODES,
        node.name,
        files::of_stream(stream)
    )
}

/// How each one ended. `files` are the node's that have something in them.
fn services(node: &Node, of_node: &NodeSummary, files: &[String]) -> Markup {
    let went_down = of_node.state.is_down();
    let rows = || (0..).zip(node.services.iter().zip(&of_node.services));
    let may_have_buffered = !node.tty
        && rows().any(|(index, (_, result))| {
            result.exit != Some(0) && !files.contains(&path_of(node, Stream::Service(index)))
        });
    html! {
        table.note {
            @for (index, (script, result)) in rows() {
                tr {
                    td.number { "service " (index + 1) }
                    td { code { (shortened(script.trim(), SHOWN_SCRIPT_CHARS)) } }
                    td.failed[result.has_failed()] {
                        @match result.exit.zip(result.ended_ns) {
                            Some((status, at)) => { "exit " (status) " at " (duration(at)) },
                            None if went_down => "went down with the node",
                            None => "ran to the end",
                        }
                    }
                }
            }
        }
        @if may_have_buffered {
            p.note { "A service's log is empty. If it buffers its output, " code { "tty = true" } " makes it write each line." }
        }
    }
}

pub fn render(run: &Run) -> Markup {
    let blamed = BTreeSet::from_iter(run.summary.failures.iter().map(|it| &*it.node));
    let nodes = run.some_nodes(MAX_NODES, &blamed).into_iter();
    let nodes = Vec::from_iter(nodes.map(|node| (node, files_of(run, node))));
    let shares = nodes
        .iter()
        .map(|(_, files)| files.len() as u64)
        .sum::<u64>()
        .max(1);
    let most = (PAGE_BYTES / shares).clamp(FILE_BYTES.0, FILE_BYTES.1);
    let is_open = |node: &&Node| nodes.len() <= MAX_OPEN || run.has_any_failure(node);
    let open: Vec<_> = run
        .scenario
        .nodes
        .iter()
        .filter(is_open)
        .take(MAX_OPEN)
        .map(|node| &node.name)
        .collect();
    html! {
        @if nodes.len() < run.scenario.nodes.len() {
            p.note {
                "These are " (nodes.len()) " of the " (run.scenario.nodes.len()) " nodes, with those that failed chosen first. "
                "The folder " code { (files::NODES) } " has them all."
            }
        }
        @for (node, files) in &nodes {
            @let result = run.result(node);
            details.failed[run.has_any_failure(node)] open[open.contains(&&node.name)] {
                summary {
                    b { (node.name) } " "
                    span.note {
                        @match result.run.exit.zip(result.run.ended_ns) {
                            Some((status, at)) => { "exit " (status) " at " (duration(at)) },
                            None => (word(result.state)),
                        }
                        @if let Some(status @ 1..) = result.setup.as_ref().and_then(|setup| setup.exit) { ", setup exited with " (status) }
                        ", CPU " (duration(result.cpu_ns))
                        @if result.oom_kills > 0 { ", " (result.oom_kills) " killed for memory" }
                        @if let Some(drops @ 1..) = result.qdisc_drops { ", " (drops) " dropped by its qdiscs" }
                        @if let Some(fault) = &result.fault { "; warning: " (fault) }
                    }
                }
                (services(node, &result, files))
                @for file in files {
                    p.note { (file) }
                    @let text = excerpt(&run.path.join(file), most);
                    pre { (text.unwrap_or_else(|error| format!("[cannot read it: {error}]"))) }
                }
                @if files.is_empty() { p.note { "It printed nothing." } }
            }
        }
    }
}
