//! The `[[event]]` sections.

use std::collections::BTreeSet;

use vtsim_plan::{
    Action, LinkChange, Network, NetworkAction, NodeAction, TimedAction, Vertex, VirtualTime,
};

use crate::document::{Table, Value};
use crate::error::Mistake;
use crate::folder::Folder;
use crate::node_list::NodeList;
use crate::nodes::time_before;
use crate::partitions::Partitions;
use crate::units::parse_dilation;
use crate::{clocks, disks, settings};

const MAX_EVENTS: usize = 100_000;
const ACTIONS: [(&str, NodeAction); 5] = [
    ("freeze", NodeAction::Freeze),
    ("thaw", NodeAction::Thaw),
    ("crash", NodeAction::Crash),
    ("restart", NodeAction::Restart),
    ("reboot", NodeAction::Reboot),
];

pub fn read(
    top: &Table,
    node_list: &NodeList,
    network: &Network,
    folder: &Folder,
    stop: VirtualTime,
) -> Result<Vec<TimedAction>, Mistake> {
    let (mut events, wired) = (Vec::new(), network.wired_pairs());
    let mut partitions = Partitions::default();
    for section in top.sections_up_to(MAX_EVENTS, "event")? {
        let actions = if let Some(link) = section.get("link") {
            vec![Action::Network(link_event(
                &section, link, network, &wired, folder,
            )?)]
        } else if let Some(value) = section.get("partition").or(section.get("heal")) {
            section.allow(&["at", value.key])?;
            vec![Action::Network(partitions.read(value, node_list)?)]
        } else {
            node_event(&section, node_list)?
        };
        let at = time_before(section.require("at")?, stop)?;
        events.extend(actions.into_iter().map(|action| TimedAction { at, action }));
    }
    partitions.check_heals()?;
    events.sort_by_key(|event| event.at);
    Ok(events)
}

fn node_event(section: &Table, node_list: &NodeList) -> Result<Vec<Action>, Mistake> {
    section.allow(&[
        "at",
        "node",
        "action",
        "dilation",
        "clock",
        "disk",
        "link",
        "partition",
        "heal",
    ])?;
    let node = node_list.find(section.require("node")?)?;
    let dilation = section.read("dilation", |value| value.quantity(parse_dilation))?;
    let action = section.read("action", |value| value.one_of(&ACTIONS))?;
    let clock = section.read("clock", |value| clocks::read_event(&value.table()?))?;
    let disk = section.read("disk", |value| {
        disks::read_event(&value.table()?, &node_list.nodes[node.index()])
    })?;
    let changes = (dilation.map(NodeAction::Dilate).into_iter())
        .chain(clock.into_iter().chain(disk).flatten())
        .chain(action);
    let actions: Vec<_> = changes.map(|change| Action::Node(node, change)).collect();
    if actions.is_empty() {
        return Err(section
            .mistake("this event has neither an action nor a dilation, a clock or a disk".into()));
    }
    Ok(actions)
}

fn link_event(
    section: &Table,
    link: Value,
    network: &Network,
    wired: &BTreeSet<[Vertex; 2]>,
    folder: &Folder,
) -> Result<NetworkAction, Mistake> {
    let changes = settings::read_change(section, &["at", "link"], folder)?;
    if changes
        .iter()
        .all(|change| *change == LinkChange::default())
    {
        return Err(
            section.mistake("this event changes nothing; add up = false, or a link key".into())
        );
    }
    let name = |value: Value| value.quantity(|text| Ok(text.to_owned()));
    let names: Vec<String> = link
        .one_or_many()?
        .into_iter()
        .map(name)
        .collect::<Result<_, _>>()?;
    if !matches!(&names[..], [_, _]) && !matches!(&names[..], [end] if end.contains(':')) {
        return Err(link.wrong("must name two ends, or one NODE:INTERFACE"));
    }
    let ends = network
        .link_named(&names, wired)
        .map_err(|cause| link.mistake(cause))?;
    Ok(NetworkAction::Link(ends, changes.into()))
}
