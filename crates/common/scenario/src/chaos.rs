//! The `[chaos]` section.

use vtsim_chaos::Targets;
use vtsim_plan::{Chaos, FaultKind, NodeId, Scenario, Span, VirtualTime};

use crate::document::{Table, Value};
use crate::error::Mistake;
use crate::node_list::NodeList;
use crate::nodes::time_before;

/// Without an `until`, the faults have half of the time that is left, and at most this.
const MAX_DEFAULT_WINDOW: Span = Span::from_secs(30);
const MIN_WINDOW: Span = Span::from_micros(1);

/// Its kinds are left for [`choose_kinds`], which needs the whole scenario.
pub fn read(section: &Table, node_list: &NodeList, stop: VirtualTime) -> Result<Chaos, Mistake> {
    section.allow(&["faults", "nodes", "from", "until"])?;
    if !node_list.is_of_machines() {
        return Err(section.mistake("chaos does not apply to portals".into()));
    }
    let from = section.read("from", |value| time_before(value, stop))?;
    let from = from.unwrap_or_default();
    let half_of_the_rest = Span::from_nanos(from.until(stop).as_nanos() / 2);
    let until = match section.get("until") {
        Some(value) => match VirtualTime::ZERO + value.duration()? {
            until if until <= stop => until,
            _ => return Err(value.wrong(format!("is after the scenario's stop, {stop}"))),
        },
        None => from + half_of_the_rest.min(MAX_DEFAULT_WINDOW),
    };
    if until < from + MIN_WINDOW {
        let cause =
            format!("the faults' window is empty: until, {until}, must be after from, {from}");
        return Err(match section.get("until") {
            Some(value) => value.mistake(cause),
            None => section.mistake(cause),
        });
    }
    let named = section.read("nodes", |value| nodes(value, node_list))?;
    let all = (0..).map(NodeId).zip(&node_list.nodes);
    let without_run = all.filter(|(_, node)| node.run.is_none()).map(|(id, _)| id);
    Ok(Chaos {
        kinds: Vec::new(),
        hits_trunks: named.is_none(),
        nodes: named.unwrap_or(without_run.collect()),
        from,
        until,
    })
}

/// In order, and each once.
fn nodes(value: Value, node_list: &NodeList) -> Result<Vec<NodeId>, Mistake> {
    let nodes = node_list.union(value)?;
    match nodes.is_empty() {
        true => Err(value.wrong("names no nodes")),
        false => Ok(nodes),
    }
}

pub fn choose_kinds(
    section: &Table,
    chaos: &Chaos,
    scenario: &Scenario,
) -> Result<Vec<FaultKind>, Mistake> {
    let targets = Targets::of(scenario, chaos);
    let nobody = "every node has a run; say which may be hit, with nodes = [\"…\"]";
    let Some(listed) = section.get("faults") else {
        let mut kinds = FaultKind::ALL.to_vec();
        kinds.retain(|&kind| targets.has_any(kind));
        return match kinds.is_empty() {
            true => Err(section.mistake(format!("there is nothing to hit: {nobody}"))),
            false => Ok(kinds),
        };
    };
    let mut kinds = Vec::new();
    for value in listed.one_or_many()? {
        let kind = value.one_of(&FaultKind::ALL.map(|kind| (kind.name(), kind)))?;
        if !targets.has_any(kind) {
            let cause = match chaos.nodes.is_empty() {
                true => nobody,
                false => needs(kind),
            };
            return Err(value.wrong(format!("has nothing to hit: {cause}")));
        }
        kinds.push(kind);
    }
    kinds.sort_unstable();
    kinds.dedup();
    match kinds.is_empty() {
        true => Err(listed.wrong("names no faults")),
        false => Ok(kinds),
    }
}

fn needs(kind: FaultKind) -> &'static str {
    match kind {
        FaultKind::Partition => "it needs two nodes, and no [simulator]",
        FaultKind::Cut | FaultKind::Loss | FaultKind::Delay => {
            "it needs a link of those nodes that is up, has no twin, and that no [[event]] changes"
        }
        FaultKind::Crash | FaultKind::Freeze | FaultKind::Clock => {
            "it needs a node that no [[event]] stops or starts"
        }
        FaultKind::Disk => "it needs a node with disks, which no [[event]] stops or starts",
        FaultKind::Slow => "it needs a node that can be slower, and that no [[event]] dilates",
    }
}
