//! Which nodes the partitions keep apart.

use vtsim_plan::{Barrier, InterfaceId, Network, NodeId};

pub struct Partition {
    /// For each node, the number of its group. The nodes that no group names are in group 0.
    groups: Vec<usize>,
    /// For each interface.
    owners: Vec<NodeId>,
    barriers: Vec<Barrier>,
}

impl Partition {
    pub fn healed(network: &Network) -> Self {
        Self {
            groups: vec![0; network.nodes],
            owners: network.interfaces.iter().map(|it| it.node).collect(),
            barriers: Vec::new(),
        }
    }

    /// With no groups, it heals.
    pub fn set(&mut self, groups: &[Vec<NodeId>]) {
        self.groups.fill(0);
        for (number, group) in (1..).zip(groups) {
            for node in group {
                self.groups[node.index()] = number;
            }
        }
        if groups.is_empty() {
            self.barriers.clear();
        }
    }

    pub fn add(&mut self, barrier: &Barrier) {
        self.barriers.push(barrier.clone());
    }

    pub fn remove(&mut self, barrier: &Barrier) {
        if let Some(place) = self.barriers.iter().position(|other| other == barrier) {
            self.barriers.remove(place);
        }
    }

    pub fn separates(&self, from: InterfaceId, to: InterfaceId) -> bool {
        let [from, to] = [from, to].map(|interface| self.owners[interface.index()]);
        self.groups[from.index()] != self.groups[to.index()]
            || self.barriers.iter().any(|barrier| barrier.stops(from, to))
    }
}
