//! The links that a fault may hit.
//!
//! Every pair of nodes on the mesh or the air has one, so those are counted and not listed.

use std::collections::{BTreeMap, BTreeSet};

use vtsim_plan::{Chaos, LinkSettings, Network, NodeId, Vertex};

/// Those that are up, and that an event can change without changing another between the same ends.
/// The wired ones come first, and then the pairs in the order of their nodes.
#[derive(Default)]
pub struct Links {
    wired: Vec<[Vertex; 2]>,
    /// The nodes on the mesh or the air, in order.
    members: Vec<Member>,
    /// The pairs that have a wire too, or that the scenario's own events change.
    left_alone: BTreeSet<[Vertex; 2]>,
}

struct Member {
    vertex: Vertex,
    is_target: bool,
    /// How many of its pairs with later members may be hit.
    pairs: usize,
}

pub fn in_order([a, b]: [Vertex; 2]) -> [Vertex; 2] {
    [a.min(b), a.max(b)]
}

impl Links {
    /// The ends of the `changed` ones are in order.
    pub fn of(network: &Network, chaos: &Chaos, changed: &BTreeSet<[Vertex; 2]>) -> Self {
        let mut wires = BTreeMap::<_, u32>::new();
        for link in &network.links {
            *wires.entry(in_order(link.between)).or_default() += 1;
        }
        let is_target = |id: &NodeId| chaos.nodes.binary_search(id).is_ok();
        let owner = |vertex| Some(network.interface(network.interface_at(vertex)?).node);
        let may_be_hit = |ends: &[Vertex; 2]| match ends.map(owner) {
            [None, None] => chaos.hits_trunks && ends[0] != ends[1],
            owners => owners.iter().flatten().any(is_target),
        };
        let wired = network.links.iter().filter(|link| {
            wires[&in_order(link.between)] == 1
                && network.shared_medium(link.between).is_none()
                && link.directions.iter().flatten().all(|way| way.up)
                && may_be_hit(&link.between)
                && !changed.contains(&in_order(link.between))
        });
        let left_alone: BTreeSet<_> = (wires.keys().chain(changed).copied())
            .filter(|ends| network.shared_medium(*ends).is_some() && may_be_hit(ends))
            .collect();

        let has_radio = |id| (network.wireless.as_ref()).is_some_and(|air| air.has_radio(id));
        let nodes = (0..).map(NodeId).take(network.nodes);
        let nodes = Vec::from_iter(nodes.filter(|&id| network.mesh.is_some() || has_radio(id)));
        let mut later_targets = nodes.iter().filter(|id| is_target(id)).count();
        let member = |(id, later): (&NodeId, usize)| {
            let (vertex, is_target) = (Vertex::from(*id), is_target(id));
            later_targets -= usize::from(is_target);
            let all = if is_target { later } else { later_targets };
            let spared = left_alone.range([vertex, vertex]..=[vertex, Vertex(u32::MAX)]);
            Member {
                vertex,
                is_target,
                pairs: all - spared.count(),
            }
        };
        let members = nodes.iter().zip((0..nodes.len()).rev()).map(member);
        Self {
            wired: wired.map(|link| link.between).collect(),
            members: members.collect(),
            left_alone,
        }
    }

    pub fn count(&self) -> usize {
        self.wired.len() + self.members.iter().map(|it| it.pairs).sum::<usize>()
    }

    /// None from [`Links::count`] on.
    pub fn get(&self, place: usize) -> Option<[Vertex; 2]> {
        let Some(mut place) = place.checked_sub(self.wired.len()) else {
            return Some(self.wired[place]);
        };
        let mut members = self.members.iter();
        let mut first = members.next()?;
        while place >= first.pairs {
            place -= first.pairs;
            first = members.next()?;
        }
        members
            .filter(|second| first.is_target || second.is_target)
            .map(|second| [first.vertex, second.vertex])
            .filter(|ends| !self.left_alone.contains(ends))
            .nth(place)
    }
}

/// Of one of the [`Links`] at time 0, each way. A one-way link has the same twice.
pub fn settings_of(network: &Network, ends: [Vertex; 2]) -> [&LinkSettings; 2] {
    let wire = network.links.iter().find(|link| link.between == ends);
    let ways = wire.map(|link| link.directions.each_ref().map(Option::as_ref));
    let [forward, reverse] = ways.unwrap_or([network.shared_medium(ends); 2]);
    [forward.or(reverse), reverse.or(forward)].map(|way| way.expect("it is one of the targets"))
}

#[cfg(test)]
mod tests {
    use vtsim_plan::{Span, VirtualTime};

    use super::*;

    #[test]
    fn the_pairs_of_a_mesh_are_those_with_a_target_that_no_event_changes() {
        let mut network = Network::of_nodes(["a", "b", "c", "d", "e"], Span::from_secs(1));
        network.mesh = Some(LinkSettings::default());
        let chaos = Chaos {
            kinds: Vec::new(),
            nodes: vec![NodeId(1), NodeId(3)],
            hits_trunks: false,
            from: VirtualTime::ZERO,
            until: VirtualTime::NEVER,
        };
        let changed = [[0, 2], [1, 3]].map(|ends| ends.map(Vertex));
        let links = Links::of(&network, &chaos, &changed.into());
        let all = Vec::from_iter((0..).map_while(|place| links.get(place)));
        let expected = [[0, 1], [0, 3], [1, 2], [1, 4], [2, 3], [3, 4]];
        assert_eq!(all, expected.map(|ends| ends.map(Vertex)));
        assert_eq!(links.count(), expected.len());
    }
}
