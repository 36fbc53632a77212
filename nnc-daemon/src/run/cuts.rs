//! Which interfaces are down because their links are cut.
//!
//! That is only for interfaces on segments, and only for a cut of both directions that is not silent.

use std::collections::BTreeMap;

use vtsim_plan::{InterfaceId, Network, NetworkAction};

struct End {
    /// For the link's two directions: away from this end, and towards it.
    carries: [bool; 2],
    is_down: bool,
}

#[derive(Default)]
pub struct Cuts(BTreeMap<InterfaceId, End>);

impl Cuts {
    pub fn new(network: &Network) -> Self {
        let mut ends = BTreeMap::new();
        for link in &network.links {
            let [out, back] = link
                .directions
                .each_ref()
                .map(|way| way.as_ref().is_some_and(|way| way.up));
            for (end, carries) in link.between.into_iter().zip([[out, back], [back, out]]) {
                if let Some(id) = network
                    .interface_at(end)
                    .filter(|&id| network.interface(id).segment.is_some())
                {
                    ends.insert(
                        id,
                        End {
                            carries,
                            is_down: !out && !back,
                        },
                    );
                }
            }
        }
        Self(ends)
    }

    pub fn is_down(&self, interface: InterfaceId) -> bool {
        self.0.get(&interface).is_some_and(|end| end.is_down)
    }

    /// Returns the interfaces that the action takes down or brings up.
    pub fn apply(&mut self, action: &NetworkAction, network: &Network) -> Vec<InterfaceId> {
        let NetworkAction::Link(ends, changes) = action else {
            return Vec::new();
        };
        let [out, back] = changes.each_ref().map(|change| change.up);
        let is_told = changes
            .iter()
            .any(|change| change.up == Some(false) && change.silent != Some(true));
        let mut changed = Vec::new();
        for (&vertex, ups) in ends.iter().zip([[out, back], [back, out]]) {
            if let Some(id) = network.interface_at(vertex)
                && let Some(end) = self.0.get_mut(&id)
            {
                end.carries = [0, 1].map(|way| ups[way].unwrap_or(end.carries[way]));
                let is_down = end.carries == [false; 2] && (is_told || end.is_down);
                if std::mem::replace(&mut end.is_down, is_down) != is_down {
                    changed.push(id);
                }
            }
        }
        changed
    }
}

#[cfg(test)]
mod tests {
    use vtsim_plan::Action;

    use super::*;
    use crate::fakes::plan;

    #[test]
    fn only_a_loud_cut_of_both_directions_takes_the_ends_down() {
        let steps = [
            ("up = false\nsilent = true", false),
            ("latency = '2ms'", false),
            ("up = false", true),
            ("up = false\nsilent = true", true),
            ("reverse = { up = true }", false),
            ("up = true", false),
            ("forward = { up = false }", false),
            ("reverse = { up = false }", true),
        ];
        let events =
            steps.map(|(keys, _)| format!("[[event]]\nat = '1s'\nlink = 'n1:e'\n{keys}\n"));
        let plan = plan(&format!(
            "[[node]]\nname = 'n'\ncount = 2\n[[link]]\nbetween = ['n1:e', 'n2']\n{}",
            events.concat()
        ));
        let (mut cuts, ends) = (Cuts::new(&plan.network), [2, 1].map(InterfaceId));
        for (event, (keys, is_down)) in plan.events.iter().zip(steps) {
            let Action::Network(action) = &event.action else {
                panic!()
            };
            let was_down = cuts.is_down(ends[0]);
            assert_eq!(
                cuts.apply(action, &plan.network) == ends,
                was_down != is_down,
                "{keys}"
            );
            assert_eq!(ends.map(|end| cuts.is_down(end)), [is_down; 2], "{keys}");
        }
    }
}
