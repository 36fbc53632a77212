//! All that a run is judged by, as it happens: what the nodes' programs say, and how they end.

use std::collections::BTreeMap;

use vtsim_plan::{NodeId, Scenario, VirtualTime};
use vtsim_protocol::agent::{ReportFile, Stream};
use vtsim_protocol::daemon::Event;
use vtsim_results::{Cause, Failure, Warning};

use crate::assertion_line;
use crate::assertions::Assertions;
use crate::deaths::Deaths;
use crate::folder::Folder;
use crate::lines::{Line, Lines};
use crate::metrics::Metrics;
use crate::scripts::Scripts;
use crate::warnings::{Said, quoted};

#[derive(Clone, Default)]
pub struct Checks {
    pub assertions: Assertions,
    pub metrics: Metrics,
    pub said: Said,
    scripts: Scripts,
    deaths: Deaths,
    lines: Lines,
    /// The first line of each node that could not be read, and may have been a failure.
    unreadable: BTreeMap<NodeId, Failure>,
    first_failure: Option<VirtualTime>,
}

impl Checks {
    /// The folder must have the output of all earlier events.
    pub fn observe(&mut self, event: &Event, scenario: &Scenario, folder: &Folder) {
        let failed = [
            self.scripts.observe(event, scenario),
            self.deaths.observe(event, scenario, folder),
        ];
        failed
            .into_iter()
            .flatten()
            .for_each(|at| self.note_failure(at));
        match *event {
            Event::Output {
                node,
                stream: Stream::Report(file, number),
                at,
                ref bytes,
            } => {
                for line in (self.lines).push((node, file, number), at.unwrap_or_default(), bytes) {
                    self.add(scenario, &line);
                }
            }
            Event::Booted(id) => self.end_lines(scenario, id),
            _ => {}
        }
    }

    /// The time of the earliest failure so far.
    pub fn first_failure(&self) -> Option<VirtualTime> {
        self.first_failure
    }

    fn note_failure(&mut self, at: VirtualTime) {
        self.first_failure = Some(self.first_failure.map_or(at, |first| first.min(at)));
    }

    /// Takes the last lines of a node that has stopped, though they have no end.
    pub fn end_lines(&mut self, scenario: &Scenario, node: NodeId) {
        for line in self.lines.finish(node) {
            self.add(scenario, &line);
        }
    }

    fn add(&mut self, scenario: &Scenario, line: &Line) {
        let flaw = match line.file {
            ReportFile::Metrics => self.metrics.add(&line.text, line.node).err(),
            ReportFile::Assertions if self.said.add(line.node, &line.text) => None,
            ReportFile::Assertions | ReportFile::Sdk => self.add_assertions(scenario, line),
        };
        if let Some(flaw) = flaw {
            self.lines.refuse(line.node, &line.text, flaw);
        }
    }

    /// Returns what is wrong with the line.
    fn add_assertions(&mut self, scenario: &Scenario, line: &Line) -> Option<&'static str> {
        let Line { node, at, .. } = *line;
        let reading =
            assertion_line::read(&line.text, line.file == ReportFile::Sdk, line.is_cut_off);
        let mut flaw = reading.flaw;
        for statement in &reading.statements {
            flaw = flaw.or(self
                .assertions
                .add(statement, &scenario.node(node).name, at)
                .err());
            if statement.is_failure() {
                self.note_failure(at);
            }
        }
        if reading.may_hide_a_failure {
            let cause = Cause::UnreadableAssertion {
                group: scenario.group_name(node),
            };
            let text = format!("{} at {at}: {} {}", cause.what(), quoted(&line.text), flaw?);
            let failure = || Failure::new(cause, &scenario.node(node).name, at, &text);
            self.unreadable.entry(node).or_insert_with(failure);
            self.note_failure(at);
        }
        flaw
    }

    /// How many assertions and metrics it has.
    pub fn names(&self) -> usize {
        self.assertions.count() + self.metrics.count()
    }

    pub fn failures(&self) -> impl Iterator<Item = Failure> {
        let of_lines = self
            .assertions
            .failures()
            .chain(self.unreadable.values().cloned());
        of_lines
            .chain(self.deaths.failures())
            .chain(self.scripts.failures())
    }

    pub fn warnings(&self, scenario: &Scenario) -> impl Iterator<Item = Warning> {
        self.lines.warnings(scenario)
    }
}
