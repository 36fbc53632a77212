//! Puts together the lines that a node's programs write to a file of ours.

use std::collections::BTreeMap;

use serde::de::IgnoredAny;
use vtsim_plan::{NodeId, Scenario, VirtualTime};
use vtsim_protocol::agent::ReportFile;
use vtsim_results::{Warning, WarningKind};

use crate::warnings::quoted;

/// The rest of a longer line is left out, which makes it a bad one.
const MAX_LINE_BYTES: usize = 1 << 20;

/// Lines that are written at once have different numbers.
pub type Writer = (NodeId, ReportFile, u8);

/// A node's, by the rest of their writers. Each has the time at which it was begun.
type Unfinished = BTreeMap<(ReportFile, u8), (VirtualTime, Vec<u8>)>;

pub struct Line {
    pub node: NodeId,
    pub file: ReportFile,
    /// When it was begun.
    pub at: VirtualTime,
    /// It is not blank.
    pub text: String,
    /// Whether its node stopped before its end.
    pub is_cut_off: bool,
}

#[derive(Clone, Default)]
pub struct Lines {
    unfinished: BTreeMap<NodeId, Unfinished>,
    /// For each node: how many lines could not be used, and the first with its reason.
    refused: BTreeMap<NodeId, (u64, String)>,
}

impl Line {
    fn new(
        (node, file, _): Writer,
        (at, bytes): (VirtualTime, Vec<u8>),
        is_cut_off: bool,
    ) -> Option<Self> {
        let text = String::from_utf8_lossy(&bytes);
        let text = text.trim_start_matches('\u{feff}').trim();
        (!text.is_empty()).then(|| Self {
            node,
            file,
            at,
            text: text.into(),
            is_cut_off,
        })
    }
}

impl Lines {
    /// The lines that these bytes complete. A whole object of JSON needs no line break, which its
    /// writer may hold back.
    pub fn push(&mut self, writer: Writer, at: VirtualTime, bytes: &[u8]) -> Vec<Line> {
        let (mut whole, (node, file, number)) = (Vec::new(), writer);
        let unfinished = self.unfinished.entry(node).or_default();
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            let (began, mut line) = unfinished
                .remove(&(file, number))
                .unwrap_or((at, Vec::new()));
            line.extend(piece.iter().take(MAX_LINE_BYTES - line.len()));
            let is_object =
                || piece.ends_with(b"}") && serde_json::from_slice::<IgnoredAny>(&line).is_ok();
            if piece.ends_with(b"\n") || is_object() {
                whole.extend(Line::new(writer, (began, line), false));
            } else {
                unfinished.insert((file, number), (began, line));
            }
        }
        whole
    }

    /// The lines with no end, of a node that has stopped.
    pub fn finish(&mut self, node: NodeId) -> Vec<Line> {
        let stopped = self.unfinished.remove(&node).into_iter().flatten();
        let line = |((file, number), line)| Line::new((node, file, number), line, true);
        stopped.filter_map(line).collect()
    }

    pub fn refuse(&mut self, node: NodeId, line: &str, reason: &str) {
        let first = || (0, format!("{}, {reason}", quoted(line)));
        self.refused.entry(node).or_insert_with(first).0 += 1;
    }

    pub fn warnings(&self, scenario: &Scenario) -> impl Iterator<Item = Warning> {
        self.refused.iter().map(move |(&node, (count, first))| {
            let text = format!(
                "{count} of its assertions and metrics could not be used as written; the first, {first}"
            );
            let group = scenario.group_name(node);
 WarningKind::UnusableLines { group }.about(&scenario.node(node).name, &text)
        })
    }
}
