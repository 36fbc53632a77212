//! The nodes' `setup` and `run` scripts that have failed, or have not ended.

use std::collections::{BTreeMap, BTreeSet};

use vtsim_plan::{Action, NodeAction, NodeId, Plan, TimedAction, VirtualTime};
use vtsim_protocol::daemon::{Event, NodeState, NodeStatus, Script};
use vtsim_report::findings::Failure;

use super::node_failure::node_failure;

#[derive(Default)]
pub struct Scripts {
    /// The first of each, which a restart does not undo.
    failures: BTreeMap<(NodeId, Script), Failure>,
    /// The nodes whose last script has ended, since they last started.
    finished: BTreeSet<NodeId>,
}

fn name_of(script: Script) -> &'static str {
    match script {
        Script::Setup => "setup",
        Script::Run => "run",
    }
}

impl Scripts {
    /// Returns the event's time if it fails the run.
    pub fn observe(&mut self, event: &Event, plan: &Plan) -> Option<VirtualTime> {
        match *event {
            Event::ScriptEnded(id, script, exit) => {
                let (node, is_run) = (plan.node(id), script == Script::Run);
                if is_run || node.run.is_none() {
                    self.finished.insert(id);
                }
                let expected = if is_run { node.expect } else { 0 };
                (exit.status != expected).then(|| {
                    let cause = format!(
                        "{} exited with {}, not {expected}",
                        name_of(script),
                        exit.status
                    );
                    let failure = node_failure(plan, id, exit.at, &cause, &cause);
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
                let node = plan.node(id);
                let has_script = node.setup.is_some() || node.run.is_some();
                let is_unfinished = has_script && !self.finished.contains(&id);
                (is_unfinished && !plan.restarts_from(id, at)).then_some(at)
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
    plan: &Plan,
    id: NodeId,
    status: &NodeStatus,
    was_cut_short: bool,
) -> Option<Failure> {
    let (node, at) = (plan.node(id), status.lvt);
    let script = name_of(match (status.setup, status.exit) {
        (None, _) if node.setup.is_some() => Script::Setup,
        (Some(setup), _) if setup.status != 0 => return None,
        (_, None) if node.run.is_some() => Script::Run,
        _ => return None,
    });
    if was_cut_short && (!status.state.is_down() || plan.restarts_from(id, at)) {
        return None;
    }
    let (cause, text) = match status.state {
        NodeState::Halted => (
            "halted".into(),
            format!("halted at {at}, before its {script} ended; see its console.log"),
        ),
        NodeState::Crashed => (
            format!("was crashed before its {script} ended"),
            format!("was crashed at {at}, before its {script} ended"),
        ),
        _ => {
            let cause = format!("{script} was still going at the scenario's stop");
            (cause.clone(), cause)
        }
    };
    Some(node_failure(plan, id, at, &cause, &text))
}
