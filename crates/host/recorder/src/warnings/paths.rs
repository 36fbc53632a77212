//! The nodes that sent frames to another, and never had a path to it.

use vtsim_plan::{DropReason, FrameRecord, InterfaceId, Scenario};
use vtsim_results::{Warning, WarningKind};
use vtsim_undo::UndoMap;

#[derive(Clone, Default)]
pub struct Tally {
    frames: u64,
    without_path: u64,
}

/// Unicast frames, by sender and receiver. A broadcast is not meant to reach everyone.
#[derive(Default)]
pub struct Paths(pub UndoMap<(InterfaceId, InterfaceId), Tally>);

impl Paths {
    pub fn add(&mut self, frame: &FrameRecord) {
        if !frame.is_broadcast {
            let tally = self.0.change((frame.from, frame.to));
            tally.frames += 1;
            tally.without_path += u64::from(frame.dropped == Some(DropReason::NoPath));
        }
    }

    pub fn lines(&self, scenario: &Scenario) -> impl Iterator<Item = Warning> {
        let pathless = self
            .0
            .entries()
            .iter()
            .filter(|(_, tally)| tally.without_path == tally.frames);
        pathless.map(|(&(from, to), tally)| {
            let sender = name_among_several(scenario, from).map_or("it".into(), |name| format!("its {name}"));
            let suffix = name_among_several(scenario, to).map_or(String::new(), |name| format!(":{name}"));
            let [from, to] = [from, to].map(|end| scenario.network.interface(end).node);
            let radios = scenario.network.wireless.as_ref().map(|air| &air.tracks);
            let fix = match radios.is_some_and(|all| all.contains_key(&from) && all.contains_key(&to)) {
                true => "bring them into range",
                false => "join them with links or switches",
            };
            let text = format!(
                "every frame that {sender} sent to {}{suffix} was dropped as no_path ({} in all); {fix}, or add a route through a node between them",
                scenario.network.name(to.into()),
                tally.frames
            );
            let kind = WarningKind::NoPath { from: scenario.group_name(from), to: scenario.group_name(to) };
            kind.about(scenario.network.name(from.into()), &text)
        })
    }
}

/// The interface's name if its node has others, whose frames may well have had a path.
fn name_among_several(scenario: &Scenario, id: InterfaceId) -> Option<&str> {
    let interface = scenario.network.interface(id);
    (scenario.network.interfaces_of(interface.node).count() > 1).then_some(&interface.name)
}
