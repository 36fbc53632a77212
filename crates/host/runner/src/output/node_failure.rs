//! A failure that is one node's.

use vtsim_plan::{NodeId, Plan, VirtualTime};
use vtsim_report::findings::Failure;

/// The `cause` gets the name of the node's group, and the `text` the node's own.
pub fn node_failure(plan: &Plan, id: NodeId, at: VirtualTime, cause: &str, text: &str) -> Failure {
    let node = &plan.node(id).name;
    Failure {
        cause: format!("{}: {cause}", plan.group_name(id)),
        node: node.clone(),
        time_ns: at.as_nanos(),
        text: format!("{node}: {text}"),
    }
}
