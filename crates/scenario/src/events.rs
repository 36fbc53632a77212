//! The `[[event]]` sections.

use vtsim_plan::{Action, NodeAction, TimedAction, VirtualTime};

use crate::document::Table;
use crate::error::Mistake;
use crate::nodes::{Roster, time_before};
use crate::units::parse_dilation;

const ACTIONS: [(&str, NodeAction); 4] = [
    ("freeze", NodeAction::Freeze),
    ("thaw", NodeAction::Thaw),
    ("crash", NodeAction::Crash),
    ("restart", NodeAction::Restart),
];

pub fn read(top: &Table, roster: &Roster, stop: VirtualTime) -> Result<Vec<TimedAction>, Mistake> {
    let mut events = Vec::new();
    for section in top.sections("event")? {
        let actions = node_event(&section, roster)?;
        let at = time_before(section.require("at")?, stop)?;
        events.extend(actions.into_iter().map(|action| TimedAction { at, action }));
    }
    events.sort_by_key(|event| event.at);
    Ok(events)
}

fn node_event(section: &Table, roster: &Roster) -> Result<Vec<Action>, Mistake> {
    section.allow(&["at", "node", "action", "dilation"], &["link", "up"])?;
    let node = roster.find(section.require("node")?)?;
    let dilation = section.read("dilation", |value| value.quantity(parse_dilation))?;
    let action = section.read("action", |value| value.one_of(&ACTIONS))?;
    let changes = dilation.map(NodeAction::Dilate).into_iter().chain(action);
    let actions: Vec<_> = changes.map(|change| Action::Node(node, change)).collect();
    if actions.is_empty() {
        return Err(section.mistake("this event has neither an action nor a dilation".into()));
    }
    Ok(actions)
}
