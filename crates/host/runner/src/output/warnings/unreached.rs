//! The events and starts that a run ended before.

use vtsim_plan::{Plan, VirtualTime};

use super::wording::about;
use crate::output::description::describe_action;

pub fn events(plan: &Plan, end: VirtualTime) -> Option<String> {
    let unreached = &plan.events[plan.events.partition_point(|event| event.at <= end)..];
    let first = unreached.first()?;
    let which = match (&plan.chaos, describe_action(plan, &first.action)) {
        // These differ from seed to seed.
        (Some(_), _) => String::new(),
        (None, (node, what)) => format!(": {}", format!("{node} {what}").trim()),
    };
    Some(format!(
        "warning: the run ended at {end}, before {} of its events, the first at {}{which}; let a `run` last longer",
        unreached.len(),
        first.at
    ))
}

pub fn starts(plan: &Plan, end: VirtualTime) -> impl Iterator<Item = String> {
    let nodes = plan.nodes.iter();
    let unstarted = nodes.filter(move |node| node.start > end && !node.services.is_empty());
    unstarted.map(move |node| {
        let text = format!(
            "the run ended at {end}, before its start at {}; let a `run` last longer",
            node.start
        );
        about(node, &text)
    })
}
