//! Checks what the user asks of a run, and turns the names in it into the plan's numbers.

use vtsim_plan::{Action, NetworkAction, NodeAction, NodeId, Plan, Policy, suggestion};
use vtsim_protocol::daemon::{Change, Request};

use super::node::Node;

/// Why the run cannot take this request in any phase, if it cannot.
pub fn objection(request: &Request, is_in_virtual_time: bool) -> Option<&'static str> {
    match request {
        Request::Join(_) | Request::Leave(_) => Some("a scenario is running"),
        _ if !is_in_virtual_time && request.needs_virtual_time() => {
            Some("that needs virtual time, and this run is in ordinary time")
        }
        Request::Set {
            policy: Some(Policy::Psx),
            ..
        } => Some("psx needs nodes that have booted in ordinary time; set it in the scenario"),
        _ => None,
    }
}

pub fn node_named(name: &str, plan: &Plan) -> Result<NodeId, String> {
    let network = &plan.network;
    let mut vertices = network.named(name).iter();
    let found = vertices.find_map(|&vertex| network.node_at(vertex));
    found.ok_or_else(|| {
        let known = plan.nodes.iter().map(|node| node.name.as_str());
        format!("the run has no node {name:?}{}", suggestion(name, known))
    })
}

pub fn resolve(change: &Change, plan: &Plan, nodes: &[Node]) -> Result<Action, String> {
    let network = &plan.network;
    match change {
        Change::Node(name, action) => {
            let id = node_named(name, plan)?;
            let needs_it_up = matches!(action, NodeAction::Freeze | NodeAction::Thaw);
            if needs_it_up && nodes[id.index()].state().is_down() {
                return Err(format!("{name} is down; only restart brings it back"));
            }
            Ok(Action::Node(id, *action))
        }
        Change::Link(names, changes) => {
            let ends = network.link_named(names, &network.wired_pairs())?;
            Ok(Action::Network(NetworkAction::Link(ends, changes.clone())))
        }
        Change::Partition(groups) => {
            let groups: Vec<Vec<NodeId>> = groups
                .iter()
                .map(|group| group.iter().map(|name| node_named(name, plan)).collect())
                .collect::<Result<_, _>>()?;
            if let Some(twice) = NetworkAction::repeated_node(&groups) {
                return Err(format!("{} is named twice", network.name(twice.into())));
            }
            Ok(Action::Network(NetworkAction::Partition(groups)))
        }
    }
}
