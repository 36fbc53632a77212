//! The merged log on a run's page: its start, and the part around the first failure or the end.

use std::collections::{BTreeSet, VecDeque};

use maud::{Markup, html};

use crate::ReportError;
use crate::chart::shortened;
use crate::folder::Run;
use crate::log::{EVENT, FAILURE, Line, Log};

/// It runs when the reader types or picks a node. A change to it needs a new hash in the page's policy.
pub const FILTER: &str = "const [node, text] = [...this.elements].map(it => it.value.toLowerCase()); \
    for (const row of this.nextElementSibling.querySelectorAll('tr')) { \
    const own = row.cells[1].textContent.toLowerCase(); \
    row.hidden = !row.textContent.toLowerCase().includes(text) || !!node && !!own && own != node }";

const FIRST_LINES: usize = 300;
const LATEST_LINES: usize = 1700;
const LINES_AFTER_FAILURE: usize = 300;
const MAX_LINE_CHARS: usize = 400;
/// Of all the nodes' starts, and again of their ends. Reading more would hold up the end of a run
/// that prints without end.
const READ_BYTES: u64 = 4 << 20;

#[derive(Default)]
struct Excerpt {
    /// The first lines, and then only the events among those that `latest` has lost.
    earlier: Vec<Line>,
    latest: VecDeque<Line>,
    is_whole: bool,
}

fn excerpt(lines: impl Iterator<Item = Line>) -> Excerpt {
    let mut excerpt = Excerpt {
        is_whole: true,
        ..Excerpt::default()
    };
    let mut last = usize::MAX;
    for (number, mut line) in lines.enumerate() {
        if number > last.max(FIRST_LINES + LATEST_LINES) {
            excerpt.is_whole = false;
            break;
        }
        if line.source == FAILURE {
            last = last.min(number + LINES_AFTER_FAILURE);
        }
        line.text = shortened(&line.text, MAX_LINE_CHARS);
        excerpt.latest.push_back(line);
        let is_full = excerpt.latest.len() > LATEST_LINES;
        let room = match excerpt.latest.front() {
            Some(oldest) if oldest.source == EVENT => 2 * FIRST_LINES,
            _ => FIRST_LINES,
        };
        match excerpt.latest.pop_front_if(|_| is_full) {
            Some(oldest) if excerpt.earlier.len() < room => excerpt.earlier.push(oldest),
            Some(_) => excerpt.is_whole = false,
            None => {}
        }
    }
    excerpt
}

pub fn render(run: &Run) -> Result<Markup, ReportError> {
    let log = Log::open(&run.path)?;
    let (lines, has_gaps) = log.abridged(READ_BYTES / log.node_names().count().max(1) as u64);
    // A folder with no times has only the nodes' own sections.
    let excerpt = excerpt(lines.take_while(|line| line.time_ns.is_some()));
    let shown = || excerpt.earlier.iter().chain(&excerpt.latest);
    let writers = BTreeSet::from_iter(shown().map(|line| &*line.node));
    Ok(html! {
        @if excerpt.latest.is_empty() {
            p.note { "There is nothing in it." }
        } @else {
            fieldset oninput=(FILTER) {
                select aria-label="node" {
                    option value="" { "every node" }
                    @for name in log.node_names().filter(|name| writers.contains(name)) { option { (name) } }
                }
                input type="search" aria-label="filter" placeholder="only lines with…";
            }
            div.log {
                table {
                    @for line in shown() {
                        tr.event[line.source == EVENT].failure[line.source == FAILURE] {
                            td { (line.time()) } td { (line.node) } td { (line.source) } td { (line.text) }
                        }
                    }
                }
            }
        }
        @if has_gaps || !excerpt.is_whole { p.note { "Some lines are left out. " code { "vtctl logs" } " prints them all." } }
    })
}
