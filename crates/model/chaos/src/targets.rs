//! What each kind of fault may hit.
//!
//! What the scenario's own events change before `until` is left alone. So a fault is always undone
//! by going back to the settings of time 0.

use std::collections::{BTreeMap, BTreeSet};

use vtsim_plan::{
    Action, Chaos, Dilation, FaultKind, LinkSettings, Network, NetworkAction, NodeAction, NodeId,
    Scenario, Vertex,
};

pub struct Targets {
    /// Those that a partition may cut off. Empty if there can be none.
    pub(crate) partitioned: Vec<NodeId>,
    /// For cuts, loss and delay.
    pub(crate) links: Vec<[Vertex; 2]>,
    /// For crashes and freezes.
    pub(crate) stopped: Vec<NodeId>,
    pub(crate) disks: Vec<(NodeId, u8)>,
    pub(crate) clocks: Vec<NodeId>,
    pub(crate) slowed: Vec<NodeId>,
}

impl Targets {
    /// The kinds of `chaos` do not matter.
    pub fn of(scenario: &Scenario, chaos: &Chaos) -> Self {
        let (mut stopped, mut dilated, mut changed) = Default::default();
        let events = scenario.events.iter();
        for event in events.take_while(|event| event.at < chaos.until) {
            match &event.action {
                Action::Network(NetworkAction::Link(ends, _)) => {
                    BTreeSet::insert(&mut changed, in_order(*ends))
                }
                Action::Node(id, NodeAction::Dilate(_)) => BTreeSet::insert(&mut dilated, *id),
                // Steps add up, and so do partitions.
                Action::Node(_, NodeAction::StepClock(_) | NodeAction::SetDrift(_))
                | Action::Network(_) => continue,
                Action::Node(id, _) => BTreeSet::insert(&mut stopped, *id),
            };
        }
        let except = |left_alone: &BTreeSet<NodeId>| -> Vec<NodeId> {
            let nodes = chaos.nodes.iter().copied();
            nodes.filter(|id| !left_alone.contains(id)).collect()
        };
        let has_network = scenario.simulator.is_none();
        let stopped = except(&stopped);
        let disks_of = |&id: &NodeId| {
            (0..)
                .take(scenario.node(id).disks.len())
                .map(move |it| (id, it))
        };
        let mut slowed = except(&dilated);
        slowed.retain(|&id| slower(scenario.node(id).dilation, 2).is_some());
        Self {
            partitioned: match has_network && scenario.nodes.len() > 1 {
                true => chaos.nodes.clone(),
                false => Vec::new(),
            },
            links: match has_network {
                true => links(&scenario.network, chaos, &changed),
                false => Vec::new(),
            },
            disks: stopped.iter().flat_map(disks_of).collect(),
            stopped,
            clocks: chaos.nodes.clone(),
            slowed,
        }
    }

    pub fn has_any(&self, kind: FaultKind) -> bool {
        !match kind {
            FaultKind::Partition => self.partitioned.is_empty(),
            FaultKind::Cut | FaultKind::Loss | FaultKind::Delay => self.links.is_empty(),
            FaultKind::Crash | FaultKind::Freeze => self.stopped.is_empty(),
            FaultKind::Clock => self.clocks.is_empty(),
            FaultKind::Disk => self.disks.is_empty(),
            FaultKind::Slow => self.slowed.is_empty(),
        }
    }
}

/// None if no CPU can be that slow.
pub(crate) fn slower(dilation: Dilation, times: u64) -> Option<Dilation> {
    Dilation::from_millionths(dilation.as_millionths() / times)
}

fn in_order([a, b]: [Vertex; 2]) -> [Vertex; 2] {
    [a.min(b), a.max(b)]
}

/// Those that are up, and that an event can change without changing another between the same ends.
fn links(network: &Network, chaos: &Chaos, changed: &BTreeSet<[Vertex; 2]>) -> Vec<[Vertex; 2]> {
    let mut wires = BTreeMap::<_, u32>::new();
    for link in &network.links {
        *wires.entry(in_order(link.between)).or_default() += 1;
    }
    let owner = |vertex| Some(network.interface(network.interface_at(vertex)?).node);
    let may_be_hit = |ends: &[Vertex; 2]| match ends.map(owner) {
        [None, None] => chaos.hits_trunks && ends[0] != ends[1],
        owners => (owners.iter().flatten()).any(|id| chaos.nodes.binary_search(id).is_ok()),
    };
    let wired = network.links.iter().filter(|link| {
        wires[&in_order(link.between)] == 1
            && network.shared_medium(link.between).is_none()
            && link.directions.iter().flatten().all(|way| way.up)
    });
    let nodes = || (0..).map(Vertex).take(network.nodes);
    let shared = nodes()
        .flat_map(|a| nodes().skip(a.index() + 1).map(move |b| [a, b]))
        .filter(|ends| network.shared_medium(*ends).is_some() && !wires.contains_key(ends));
    let all = wired.map(|link| link.between).chain(shared);
    all.filter(|ends| may_be_hit(ends) && !changed.contains(&in_order(*ends)))
        .collect()
}

/// Of one of [`Targets::links`] at time 0, each way. A one-way link has the same twice.
pub(crate) fn settings_of(network: &Network, ends: [Vertex; 2]) -> [&LinkSettings; 2] {
    let wire = network.links.iter().find(|link| link.between == ends);
    let ways = wire.map(|link| link.directions.each_ref().map(Option::as_ref));
    let [forward, reverse] = ways.unwrap_or([network.shared_medium(ends); 2]);
    [forward.or(reverse), reverse.or(forward)].map(|way| way.expect("it is one of the targets"))
}
