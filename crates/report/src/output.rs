//! Shows what each node printed, as text, within a budget that keeps the page quick.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use maud::{Markup, html};

use crate::folder::{Node, Run, duration, files};

const PAGE_BYTES: u64 = 2 << 20;
const FILE_BYTES: (u64, u64) = (512, 64 << 10);
/// With more nodes than this, only those that failed start open, and only this many of them.
const MOST_OPEN: usize = 4;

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

/// The console matters only if the node did not get through.
fn files_of(run: &Run, node: &Node) -> Vec<String> {
    let services = (1..=node.services.len()).map(|number| format!("services/{number}.log"));
    let result = run.result(node);
    let is_suspect = result.state == "halted" || (node.run.is_some() && result.exit.is_none());
    let names = ["stdout".into(), "stderr".into()]
        .into_iter()
        .chain(services)
        .chain(is_suspect.then(|| "console.log".into()));
    let paths = names.map(|name: String| format!("{}/{}/{name}", files::NODES, node.name));
    paths
        .filter(|path| {
            run.path
                .join(path)
                .metadata()
                .is_ok_and(|file| file.len() > 0)
        })
        .collect()
}

pub fn render(run: &Run) -> Markup {
    let nodes: Vec<_> = run
        .scenario
        .nodes
        .iter()
        .map(|node| (node, files_of(run, node)))
        .collect();
    let shares = nodes
        .iter()
        .map(|(_, files)| files.len() as u64)
        .sum::<u64>()
        .max(1);
    let most = (PAGE_BYTES / shares).clamp(FILE_BYTES.0, FILE_BYTES.1);
    let is_open = |node: &&Node| nodes.len() <= MOST_OPEN || run.has_failed(node);
    let open: Vec<_> = run
        .scenario
        .nodes
        .iter()
        .filter(is_open)
        .take(MOST_OPEN)
        .map(|node| &node.name)
        .collect();
    html! {
        @for (node, files) in &nodes {
            @let result = run.result(node);
            details.failed[run.has_failed(node)] open[open.contains(&&node.name)] {
                summary {
                    b { (node.name) } " "
                    span.note {
                        @match result.exit.zip(result.ended_ns) {
                            Some((status, at)) => { "exit " (status) " at " (duration(at)) },
                            None => (result.state),
                        }
                        ", CPU " (duration(result.cpu_ns))
                        @if let Some(fault) = &result.fault { "; warning: " (fault) }
                    }
                }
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
