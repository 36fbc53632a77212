//! Carries out events and their live counterparts. Every clock stands at the action's time.

use anyhow::Result;
use nsx_abi::control::Op;
use vtsim_plan::{Action, NodeAction, NodeId, TimedAction};
use vtsim_protocol::daemon::NodeState::{Frozen, Running};
use vtsim_protocol::daemon::Refusal;

use super::{Phase, Run};
use crate::clients::Asker;

impl Run<'_> {
    /// Books a live action for the first time that every clock can still reach.
    pub(super) fn book(&mut self, name: &str, action: NodeAction, asker: Asker) -> Result<()> {
        let mut nodes = self.job.plan.nodes_with_ids();
        let cause = match nodes.find(|(_, node)| node.name.eq_ignore_ascii_case(name)) {
            None => format!("the run has no node {name:?}"),
            Some((id, _))
                if self.nodes[id.index()].state().is_down()
                    && matches!(action, NodeAction::Freeze | NodeAction::Thaw) =>
            {
                format!("{name} is down; only restart brings it back")
            }
            Some((id, _)) => {
                let at = self.nsx.timeline(Op::Pause, 0)?.limit;
                let action = Action::Node(id, action);
                self.agenda.add(TimedAction { at, action }, asker);
                return Ok(());
            }
        };
        asker.answer(Err(Refusal::BadRequest(cause)));
        Ok(())
    }

    pub(super) fn act(&mut self, action: &Action) -> Result<()> {
        let Action::Node(id, action) = *action;
        let (node, nsx) = (&mut self.nodes[id.index()], self.nsx);
        match action {
            NodeAction::Freeze => node.change(nsx, &[Running], Op::Freeze, 0),
            NodeAction::Thaw => node.change(nsx, &[Frozen], Op::Thaw, 0),
            NodeAction::Dilate(dilation) => node.dilate(nsx, Some(dilation)),
            NodeAction::Crash => node.change(nsx, &[Running, Frozen], Op::Halt, 0),
            NodeAction::Restart => {
                node.change(nsx, &[Running, Frozen], Op::Halt, 0)?;
                self.restart(id)
            }
        }
    }

    fn restart(&mut self, id: NodeId) -> Result<()> {
        self.traffic.disconnect(id)?;
        let old = self.nodes[id.index()].start_over();
        for port in old.iter().flat_map(|vm| vm.ports()) {
            self.sources.remove(&port);
            self.events.unbind(port)?;
        }
        self.to_create.push_back((id, old.map(|vm| vm.domain)));
        self.phase = Phase::Restarting;
        Ok(())
    }
}
