//! The services that died with no excuse. They fail a strict run.

use std::collections::BTreeMap;

use vtsim_plan::{Action, NodeAction, NodeId, Scenario, VirtualTime};
use vtsim_protocol::agent::{Stream, is_crash};
use vtsim_protocol::daemon::Event;
use vtsim_results::{Cause, Failure};

use crate::excuses::Excuses;
use crate::folder::Folder;
use crate::warnings::describe_end;

#[derive(Clone, Default)]
pub struct Deaths {
    excuses: BTreeMap<NodeId, Excuses>,
    /// The first on each node.
    first: BTreeMap<NodeId, Failure>,
}

impl Deaths {
    /// Returns the event's time if it fails the run. The folder must have the output of all earlier
    /// events.
    pub fn observe(
        &mut self,
        event: &Event,
        scenario: &Scenario,
        folder: &Folder,
    ) -> Option<VirtualTime> {
        let (id, at, cause, text) = match *event {
            _ if !scenario.is_strict => return None,
            Event::Acted(ref done) => {
                if let Action::Node(id, action) = done.action {
                    self.excuses(id)
                        .note_action(scenario.node(id), action, done.at);
                }
                return None;
            }
            Event::RestartedItself(id, at) => {
                self.excuses(id)
                    .note_action(scenario.node(id), NodeAction::Restart, at);
                return None;
            }
            Event::WriteFailed(id) => {
                self.excuses(id).note_failed_write();
                return None;
            }
            Event::ServiceEnded(id, index, exit)
                if is_crash(exit.status)
                    || exit.status != 0 && !self.excuses(id).cover(exit.at) =>
            {
                let node = scenario.node(id);
                let cause = Cause::ServiceEnded {
                    group: scenario.group_name(id),
                    service: index + 1,
                    status: exit.status,
                };
                let log = folder.output_file(node, Stream::Service(index));
                (id, exit.at, cause, describe_end(node, index, exit, &log))
            }
            Event::Halted(id, at)
                if !scenario.node(id).services.is_empty() && !self.excuses(id).cover(at) =>
            {
                let text = format!("halted at {at}, with its services; see its console.log");
                (
                    id,
                    at,
                    Cause::Halted {
                        group: scenario.group_name(id),
                    },
                    text,
                )
            }
            _ => return None,
        };
        let failure = || Failure::new(cause, &scenario.node(id).name, at, &text);
        self.first.entry(id).or_insert_with(failure);
        Some(at)
    }

    fn excuses(&mut self, id: NodeId) -> &mut Excuses {
        self.excuses.entry(id).or_default()
    }

    pub fn failures(&self) -> impl Iterator<Item = Failure> {
        self.first.values().cloned()
    }
}
