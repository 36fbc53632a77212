//! Carries out events and their live counterparts. Every clock stands at the action's time.

use anyhow::Result;
use nsx_abi::control::Op;
use vtsim_plan::{Action, NetworkAction, NodeAction, NodeId, TimedAction, VirtualTime, suggestion};
use vtsim_protocol::daemon::NodeState::{Crashed, Elsewhere, Frozen, Running};
use vtsim_protocol::daemon::{Change, Event, Refusal};

use super::{Phase, Run};
use crate::clients::Asker;

impl Run<'_> {
    /// Books a live action for the first time that every clock can still reach.
    pub(super) fn book(&mut self, change: &Change, asker: Asker) -> Result<()> {
        match self.resolve(change) {
            Err(cause) => asker.answer(Err(Refusal::BadRequest(cause))),
            Ok(action) => {
                let at = self.clocks.timeline(Op::Pause, 0)?.limit;
                self.agenda.add(TimedAction { at, action }, asker);
            }
        }
        Ok(())
    }

    pub(super) fn node_named(&self, name: &str) -> Result<NodeId, String> {
        let network = &self.plan.network;
        let mut nodes = network
            .named(name)
            .iter()
            .filter_map(|&vertex| network.node_at(vertex));
        nodes.next().ok_or_else(|| {
            let known = self.plan.nodes.iter().map(|node| node.name.as_str());
            format!("the run has no node {name:?}{}", suggestion(name, known))
        })
    }

    fn resolve(&self, change: &Change) -> Result<Action, String> {
        let network = &self.plan.network;
        let node = |name: &String| self.node_named(name);
        Ok(match change {
            Change::Node(name, NodeAction::Freeze | NodeAction::Thaw)
                if self.nodes[node(name)?.index()].state().is_down() =>
            {
                return Err(format!("{name} is down; only restart brings it back"));
            }
            Change::Node(name, action) => Action::Node(node(name)?, *action),
            Change::Link([a, b], changes) => Action::Network(NetworkAction::Link(
                network.link_named([a, b], &network.wired_pairs())?,
                changes.clone(),
            )),
            Change::Partition(groups) => {
                let groups = groups.iter().map(|group| group.iter().map(node).collect());
                let groups: Vec<Vec<NodeId>> = groups.collect::<Result<_, _>>()?;
                if let Some(twice) = NetworkAction::repeated_node(&groups) {
                    return Err(format!("{} is named twice", network.name(twice.into())));
                }
                Action::Network(NetworkAction::Partition(groups))
            }
        })
    }

    pub(super) fn act(&mut self, action: &Action, now: VirtualTime) -> Result<()> {
        self.owner.send(Event::Acted(TimedAction {
            at: now,
            action: action.clone(),
        }));
        match action {
            Action::Node(id, action) => self.act_on_node(*id, *action),
            Action::Network(action) => {
                self.traffic.change(action, now)?;
                self.tune()
            }
        }
    }

    pub(super) fn tune(&mut self) -> Result<()> {
        self.traffic.brief_xen(self.policy, self.tick)
    }

    fn act_on_node(&mut self, id: NodeId, action: NodeAction) -> Result<()> {
        let (node, clocks) = (&mut self.nodes[id.index()], self.clocks);
        match action {
            NodeAction::Freeze => node.change(clocks, &[Running], Op::Freeze, 0),
            NodeAction::Thaw => node.change(clocks, &[Frozen], Op::Thaw, 0),
            NodeAction::Dilate(dilation) => node.dilate(clocks, Some(dilation)),
            NodeAction::Crash => node.halt(clocks, Crashed),
            NodeAction::Restart if node.state() == Elsewhere => self.traffic.forget(id),
            NodeAction::Restart => {
                node.halt(clocks, Crashed)?;
                self.restart(id)
            }
        }
    }

    fn restart(&mut self, id: NodeId) -> Result<()> {
        self.abandon_execs(false)?;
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
