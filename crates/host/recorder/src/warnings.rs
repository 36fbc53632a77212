//! What shaped a run without failing it, and what the user can do about it.

mod cards;
mod dates;
mod load;
mod memory;
mod paths;
mod said;
mod services;
mod unreached;
mod wording;

use vtsim_plan::{Action, NodeAction, Plan, Scenario, Span, VirtualTime};
use vtsim_protocol::cards::CardFinding;
use vtsim_protocol::daemon::Event;
use vtsim_results::{Warning, WarningKind};

use crate::folder::Folder;
use cards::Cards;
use dates::Dates;
use load::Loads;
use memory::Shortages;
pub use paths::Paths;
pub use said::Said;
use services::ServiceEnds;
pub use services::describe_end;
pub use wording::quoted;

/// An emulation that falls further behind the wall clock than this gets a warning.
pub const WORRYING_LAG: Span = Span::from_millis(20);
/// So that a group of a thousand nodes with one mistake does not bury the outcome.
const MAX_OF_A_KIND: usize = 20;

#[derive(Clone, Default)]
pub struct Warnings {
    pub services: ServiceEnds,
    pub memory: Shortages,
    pub dates: Dates,
    cards: Cards,
    loads: Loads,
}

impl Warnings {
    /// The folder must have the output of all earlier events.
    pub fn observe(&mut self, event: &Event, scenario: &Scenario, folder: &Folder) {
        match event {
            Event::ServiceEnded(id, index, exit) => {
                self.services.add(*id, *index, *exit, scenario, folder);
            }
            Event::Acted(done) => {
                if let Action::Node(id, NodeAction::Restart | NodeAction::Reboot) = done.action {
                    self.services.start_again(id);
                }
            }
            Event::RestartedItself(id, _) => self.services.start_again(*id),
            Event::ServiceKilled(id, index) => self.services.add_kill(*id, *index),
            Event::Output { node, bytes, .. } => self.dates.add(*node, bytes),
            Event::Shortage(id, shortage) => self.memory.add(*id, shortage),
            Event::Traffic(report) => {
                report
                    .samples
                    .iter()
                    .for_each(|it| self.cards.add_sample(it));
            }
            Event::Card(id, finding) => match finding {
                CardFinding::Load(load, end, dilation) => {
                    self.loads.add(*id, *load, *end, *dilation)
                }
                CardFinding::IdleQdisc {
                    number,
                    kind,
                    cause,
                } => self.cards.add_idle_qdisc(*id, *number, kind, *cause),
                CardFinding::Lacks(lack) => self.cards.add_lack(*id, *lack),
            },
            _ => {}
        }
    }

    pub fn lines(&self, plan: &Plan, paths: &Paths) -> Vec<Warning> {
        let scenario = &plan.scenario;
        let notes = (1..).zip(&scenario.notes);
        // In ordinary time there is no dilation to advise.
        let slow_cpus = self
            .loads
            .lines(scenario)
            .filter(|_| plan.keeps_virtual_time());
        notes
            .map(|(note, text)| WarningKind::Input { note }.with(text))
            .chain(first_few(self.memory.lines(plan), "nodes lacked memory"))
            .chain(first_few(self.services.lines(), "services failed"))
            .chain(first_few(
                self.services.kills(scenario),
                "services were killed",
            ))
            .chain(first_few(paths.lines(scenario), "pairs had no path"))
            .chain(first_few(
                self.cards.idle_qdiscs(scenario),
                "nodes had idle qdiscs",
            ))
            .chain(first_few(
                self.cards.lacks(scenario),
                "nodes lacked the driver",
            ))
            .chain(first_few(slow_cpus, "nodes had slow CPUs"))
            .collect()
    }
}

/// For a run that came to its own end, at `end`.
pub fn unreached(scenario: &Scenario, end: VirtualTime) -> impl Iterator<Item = Warning> {
    let starts = first_few(unreached::starts(scenario, end), "nodes had not started");
    unreached::events(scenario, end).into_iter().chain(starts)
}

pub fn first_few(mut lines: impl Iterator<Item = Warning>, the_rest: &str) -> Vec<Warning> {
    let mut kept: Vec<Warning> = lines.by_ref().take(MAX_OF_A_KIND).collect();
    match lines.count() {
        0 => {}
        more => kept.push(WarningKind::More.with(&format!("{more} more {the_rest}"))),
    }
    kept
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn warnings_are_bounded_in_number_and_length() {
        let all = (0..1000).map(|n| WarningKind::Lag.with(&n.to_string()));
        let lines = Vec::from_iter(
            first_few(all, "services failed")
                .into_iter()
                .map(|it| it.text),
        );
        assert_eq!(
            lines[19..],
            ["warning: 19", "warning: 980 more services failed"]
        );
        assert_eq!(quoted(" a\nb\x1b[m\n"), "`a b [m`");
        assert_eq!(quoted(&"é".repeat(201)), format!("`{}…`", "é".repeat(200)));
    }
}
