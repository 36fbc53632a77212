//! Puts together the lines that a node's programs write to a file of ours.

use std::collections::BTreeMap;

use vtsim_plan::{NodeId, Plan};
use vtsim_protocol::agent::Stream;

use super::warnings::{about, quoted};

/// The rest of a longer line is left out, which makes it a bad one.
const LONGEST_LINE_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Lines {
    unfinished: BTreeMap<(NodeId, Stream), Vec<u8>>,
    /// For each node: how many lines could not be used, and the first with its reason.
    refused: BTreeMap<NodeId, (u64, String)>,
}

impl Lines {
    /// The lines that these bytes complete, except blank ones.
    pub fn push(&mut self, node: NodeId, stream: Stream, bytes: &[u8]) -> Vec<String> {
        let line = self.unfinished.entry((node, stream)).or_default();
        let mut whole = Vec::new();
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            line.extend(piece.iter().take(LONGEST_LINE_BYTES - line.len()));
            if piece.ends_with(b"\n") {
                whole.push(text_of(&std::mem::take(line)));
            }
        }
        whole.retain(|line| !line.is_empty());
        whole
    }

    /// The lines with no end, of the nodes that `have_stopped`.
    pub fn finish(
        &mut self,
        have_stopped: impl Fn(NodeId) -> bool,
    ) -> Vec<(NodeId, Stream, String)> {
        let stopped = self
            .unfinished
            .extract_if(.., |(node, _), _| have_stopped(*node));
        let lines = stopped.map(|((node, stream), line)| (node, stream, text_of(&line)));
        lines.filter(|(.., line)| !line.is_empty()).collect()
    }

    pub fn refuse(&mut self, node: NodeId, line: &str, reason: &str) {
        let first = || (0, format!("{}, {reason}", quoted(line)));
        self.refused.entry(node).or_insert_with(first).0 += 1;
    }

    pub fn warnings(&self, plan: &Plan) -> impl Iterator<Item = String> {
        self.refused.iter().map(move |(&node, (count, first))| {
            let text = format!(
                "{count} of its assertions and metrics could not be used; the first, {first}"
            );
            about(plan.node(node), &text)
        })
    }
}

fn text_of(line: &[u8]) -> String {
    let text = String::from_utf8_lossy(line);
    text.trim_start_matches('\u{feff}').trim().into()
}
