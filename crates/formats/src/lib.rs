//! Reads other tools' files: topologies, link traces and movement.
//!
//! Each reader takes text, as [`read_text`] gives it, and tells a format by its content.

mod compression;
mod graph;
mod movement;
mod text;
mod trace;

pub use compression::{Compression, decompress, open, read_bounded};
pub use graph::{Attribute, DRAWN_LABEL, Graph, GraphFile, Item, read_graph, read_graph_file};
pub use movement::{Movement, read_movement};
pub use text::{decode, read_text};
pub use trace::read_trace;

/// What is wrong, and on which line, from 1.
#[derive(Debug, PartialEq)]
pub struct Flaw {
    pub line: usize,
    pub cause: String,
}

impl Flaw {
    pub fn new(line: usize, cause: impl Into<String>) -> Self {
        Self {
            line,
            cause: cause.into(),
        }
    }
}

/// A finite number. The error quotes the word.
pub fn number(word: &str) -> Result<f64, String> {
    let hint = if word.contains(',') {
        "; write decimals with a point"
    } else {
        ""
    };
    let parsed = word
        .trim()
        .parse()
        .ok()
        .filter(|number: &f64| number.is_finite());
    parsed.ok_or_else(|| {
        format!(
            "{:?} is not a number{hint}",
            word.chars().take(40).collect::<String>()
        )
    })
}

/// Each line that has anything but a `#` comment, trimmed, with its number.
fn content_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = text
        .lines()
        .map(|line| line.split('#').next().unwrap_or_default().trim());
    (1..).zip(lines).filter(|(_, line)| !line.is_empty())
}
