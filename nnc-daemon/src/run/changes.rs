//! Checks what the user asks of a run, and turns the names in it into the job's numbers.

use vtsim_plan::{Action, Network, NetworkAction, NodeAction, NodeId, Policy, suggestion};
use vtsim_protocol::daemon::{Change, Request};

use super::node::Node;

/// Why the run cannot take this request in any phase, if it cannot.
pub fn objection(request: &Request, is_in_virtual_time: bool) -> Option<&'static str> {
    match request {
        Request::Join(_) | Request::Leave(_) => Some("a scenario is running"),
        Request::Rewind(_) => Some("only the run's own vtctl has checkpoints; use --run DIR"),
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

pub fn node_named(name: &str, network: &Network) -> Result<NodeId, String> {
    let mut vertices = network.named(name).iter();
    let found = vertices.find_map(|&vertex| network.node_at(vertex));
    found.ok_or_else(|| {
        let known = network.names[..network.nodes].iter().map(String::as_str);
        format!("the run has no node {name:?}{}", suggestion(name, known))
    })
}

pub fn resolve(change: &Change, network: &Network, nodes: &[Node]) -> Result<Action, String> {
    match change {
        Change::Node(name, action) => {
            let id = node_named(name, network)?;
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
                .map(|group| group.iter().map(|name| node_named(name, network)).collect())
                .collect::<Result<_, _>>()?;
            if let Some(twice) = NetworkAction::repeated_node(&groups) {
                return Err(format!("{} is named twice", network.name(twice.into())));
            }
            Ok(Action::Network(NetworkAction::Partition(groups)))
        }
    }
}
