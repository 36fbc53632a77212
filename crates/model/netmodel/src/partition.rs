//! Which nodes a partition keeps apart.

use vtsim_plan::{InterfaceId, Network, NodeId};

/// For each interface, the number of its node's group. The nodes that no group names are in group 0.
pub struct Partition(Vec<usize>);

impl Partition {
    pub fn healed(network: &Network) -> Self {
        Self(vec![0; network.interfaces.len()])
    }

    /// With no groups, it heals.
    pub fn set(&mut self, groups: &[Vec<NodeId>], network: &Network) {
        self.0.fill(0);
        for (number, group) in (1..).zip(groups) {
            for interface in group.iter().flat_map(|&node| network.interfaces_of(node)) {
                self.0[interface.index()] = number;
            }
        }
    }

    pub fn separates(&self, a: InterfaceId, b: InterfaceId) -> bool {
        self.0[a.index()] != self.0[b.index()]
    }
}
