//! What the nodes' programs say of a run, and which of them died: all that is judged besides the
//! `run` scripts.

use std::collections::BTreeMap;

use vtsim_plan::{Action, NodeAction, NodeId, Plan, VirtualTime};
use vtsim_protocol::agent::Stream;
use vtsim_protocol::daemon::Event;
use vtsim_report::findings::Failure;

use super::assertions::Assertions;
use super::deaths::Deaths;
use super::folder::Folder;
use super::lines::Lines;
use super::metrics::Metrics;

#[derive(Default)]
pub struct Checks {
    pub assertions: Assertions,
    pub metrics: Metrics,
    deaths: Deaths,
    lines: Lines,
    /// When each node last wrote to one of the files.
    last_times: BTreeMap<NodeId, VirtualTime>,
}

impl Checks {
    /// Whether the stream is for this, and not for a file.
    pub fn takes(stream: Stream) -> bool {
        matches!(
            stream,
            Stream::Assertions | Stream::SdkOutput | Stream::Metrics
        )
    }

    /// The folder must have the output of all earlier events.
    pub fn observe(&mut self, event: &Event, plan: &Plan, folder: &Folder) {
        self.deaths.observe(event, plan, folder);
        match *event {
            Event::Output {
                node,
                stream,
                at,
                ref bytes,
            } if Self::takes(stream) => {
                self.last_times.insert(node, at.unwrap_or_default());
                for line in self.lines.push(node, stream, bytes) {
                    self.add(plan, node, stream, &line);
                }
            }
            Event::Acted(ref done) => {
                if let Action::Node(id, NodeAction::Restart) = done.action {
                    self.end_lines(plan, |node| node == id);
                }
            }
            _ => {}
        }
    }

    /// Takes the last lines of these nodes, though they have no end.
    pub fn end_lines(&mut self, plan: &Plan, have_stopped: impl Fn(NodeId) -> bool) {
        for (node, stream, line) in self.lines.finish(have_stopped) {
            self.add(plan, node, stream, &line);
        }
    }

    fn add(&mut self, plan: &Plan, node: NodeId, stream: Stream, line: &str) {
        let (name, at) = (&plan.node(node).name, self.last_times[&node]);
        let added = match stream {
            Stream::Metrics => self.metrics.add(line, node),
            _ => self
                .assertions
                .add(line, stream == Stream::SdkOutput, name, at),
        };
        if let Err(reason) = added {
            self.lines.refuse(node, line, reason);
        }
    }

    pub fn failures(&self) -> impl Iterator<Item = Failure> {
        self.assertions.failures().chain(self.deaths.failures())
    }

    pub fn warnings(&self, plan: &Plan) -> impl Iterator<Item = String> {
        self.lines.warnings(plan)
    }
}
