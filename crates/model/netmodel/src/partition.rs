//! Which nodes a partition keeps apart.

use vtsim_plan::NodeId;

/// For each node, the number of its group. The nodes that no group names are in group 0.
pub struct Partition(Vec<usize>);

impl Partition {
    pub fn healed(nodes: usize) -> Self {
        Self(vec![0; nodes])
    }

    /// With no groups, it heals.
    pub fn set(&mut self, groups: &[Vec<NodeId>]) {
        self.0.fill(0);
        for (number, group) in (1..).zip(groups) {
            for node in group {
                self.0[node.index()] = number;
            }
        }
    }

    pub fn separates(&self, a: NodeId, b: NodeId) -> bool {
        self.0[a.index()] != self.0[b.index()]
    }
}
