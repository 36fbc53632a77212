//! The events and starts that a run ended before.

use vtsim_plan::{Scenario, VirtualTime};
use vtsim_results::{Event, Warning, WarningKind};

pub fn events(scenario: &Scenario, end: VirtualTime) -> Option<Warning> {
    let unreached = &scenario.events[scenario.events.partition_point(|event| event.at <= end)..];
    let first = unreached.first()?;
    let which = match scenario.chaos {
        // Drawn events differ from seed to seed.
        Some(_) => String::new(),
        None => format!(": {}", Event::of(scenario, first.at, &first.action).line()),
    };
    Some(WarningKind::UnreachedEvents.with(&format!(
        "the run ended at {end}, before {} of its events, the first at {}{which}; let a `run` last longer",
        unreached.len(),
        first.at
    )))
}

pub fn starts(scenario: &Scenario, end: VirtualTime) -> impl Iterator<Item = Warning> {
    let nodes = scenario.nodes_with_ids();
    let unstarted = nodes.filter(move |(_, node)| node.start > end && !node.services.is_empty());
    unstarted.map(move |(id, node)| {
        let text = format!(
            "the run ended at {end}, before its start at {}; let a `run` last longer",
            node.start
        );
        WarningKind::UnreachedStart {
            group: scenario.group_name(id),
        }
        .about(&node.name, &text)
    })
}
