//! The nodes' `setup` and `run` scripts that have failed, or have not ended.

use std::collections::{BTreeMap, BTreeSet};

use vtsim_plan::{Action, NodeAction, NodeId, Scenario, TimedAction, VirtualTime};
use vtsim_protocol::daemon::{Event, NodeState, NodeStatus, Script};
use vtsim_results::files::word;
use vtsim_results::{Cause, Failure};

#[derive(Clone, Default)]
pub struct Scripts {
    /// The first of each, which a restart does not undo.
    failures: BTreeMap<(NodeId, Script), Failure>,
    /// The nodes whose last script has ended, since they last started.
    finished: BTreeSet<NodeId>,
}

impl Scripts {
    /// Returns the event's time if it fails the run.
    pub fn observe(&mut self, event: &Event, scenario: &Scenario) -> Option<VirtualTime> {
        match *event {
            Event::ScriptEnded(id, script, exit) => {
                let (node, is_run) = (scenario.node(id), script == Script::Run);
                if is_run || node.run.is_none() {
                    self.finished.insert(id);
                }
                let expected = if is_run { node.expect } else { 0 };
                (exit.status != expected).then(|| {
                    let (group, status) = (scenario.group_name(id), exit.status);
                    let cause = Cause::ScriptEnded {
                        group,
                        script,
                        status,
                        expected,
                    };
                    let text = cause.what();
                    let failure = Failure::new(cause, &node.name, exit.at, &text);
                    self.failures.entry((id, script)).or_insert(failure);
                    exit.at
                })
            }
            Event::Booted(id) => {
                self.finished.remove(&id);
                None
            }
            Event::Halted(id, at)
            | Event::Acted(TimedAction {
                at,
                action: Action::Node(id, NodeAction::Crash),
            }) => {
                let node = scenario.node(id);
                let has_script = node.setup.is_some() || node.run.is_some();
                let is_unfinished = has_script && !self.finished.contains(&id);
                (is_unfinished && !scenario.restarts_from(id, at)).then_some(at)
            }
            _ => None,
        }
    }

    pub fn failures(&self) -> impl Iterator<Item = Failure> {
        self.failures.values().cloned()
    }
}

/// The failure of a node that has this `status` at the end, if a script of its has not ended. In a
/// run that `was_cut_short`, that is only one that never could have.
pub fn unfinished(
    scenario: &Scenario,
    id: NodeId,
    status: &NodeStatus,
    was_cut_short: bool,
) -> Option<Failure> {
    let (node, at) = (scenario.node(id), status.lvt);
    let script = match (status.setup, status.exit) {
        (None, _) if node.setup.is_some() => Script::Setup,
        (Some(setup), _) if setup.status != 0 => return None,
        (_, None) if node.run.is_some() => Script::Run,
        _ => return None,
    };
    if was_cut_short && (!status.state.is_down() || scenario.restarts_from(id, at)) {
        return None;
    }
    let (group, name) = (scenario.group_name(id), word(script));
    let (cause, text) = match status.state {
        NodeState::Halted => (
            Cause::Halted { group },
            format!("halted at {at}, before its {name} ended; see its console.log"),
        ),
        NodeState::Crashed => (
            Cause::CrashedInScript { group, script },
            format!("was crashed at {at}, before its {name} ended"),
        ),
        _ => {
            let cause = Cause::UnfinishedScript { group, script };
            (cause.clone(), cause.what())
        }
    };
    Some(Failure::new(cause, &node.name, at, &text))
}
