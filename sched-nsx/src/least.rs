//! A tournament tree: the domain with the least key, at O(log n) for each change.

use crate::slots::{DomainSlot, MAX_DOMAINS};

const NODES: usize = 2 * MAX_DOMAINS;
const ABSENT: (u64, DomainSlot) = (u64::MAX, DomainSlot(0));

/// Node `n` holds the winner of `2n` and `2n + 1`. The lower slot wins a tie.
pub(crate) struct Least {
    nodes: [(u64, DomainSlot); NODES],
    /// The lowest node that is above every slot so far, since a few domains need only a few levels.
    root: usize,
}

impl Least {
    pub const fn new() -> Self {
        Self {
            nodes: [ABSENT; NODES],
            root: MAX_DOMAINS,
        }
    }

    fn node(&self, node: usize) -> (u64, DomainSlot) {
        *self.nodes.get(node).unwrap_or(&ABSENT)
    }

    fn is_under_root(&self, slot: DomainSlot) -> bool {
        usize::from(slot.0) * self.root < MAX_DOMAINS
    }

    /// A slot that is out of range has no leaf, and is ignored.
    pub fn set(&mut self, slot: DomainSlot, key: Option<u64>) {
        while !self.is_under_root(slot) && self.root > 1 {
            let winner = self.node(self.root);
            self.root /= 2;
            self.nodes[self.root % NODES] = winner;
        }
        let mut node = MAX_DOMAINS + usize::from(slot.0);
        let mut winner = key.map_or(ABSENT, |key| (key, slot));
        while (self.root..NODES).contains(&node) && self.nodes[node] != winner {
            self.nodes[node] = winner;
            winner = winner.min(self.node(node ^ 1));
            node /= 2;
        }
    }

    /// Whether `slot` has this key, and every node above it holds the right winner. For assertions.
    pub fn agrees(&self, slot: DomainSlot, key: Option<u64>) -> bool {
        if !self.is_under_root(slot) {
            return key.is_none();
        }
        let mut node = MAX_DOMAINS + usize::from(slot.0);
        let mut winner = key.map_or(ABSENT, |key| (key, slot));
        while node >= self.root && self.node(node) == winner {
            winner = winner.min(self.node(node ^ 1));
            node /= 2;
        }
        node < self.root
    }

    /// The least key of any other slot, or all ones.
    pub fn least_besides(&self, slot: DomainSlot) -> u64 {
        let (first, holder) = self.node(self.root);
        if holder != slot {
            return first;
        }
        let (mut node, mut least) = (MAX_DOMAINS + usize::from(slot.0), u64::MAX);
        while node > self.root {
            least = least.min(self.node(node ^ 1).0);
            node /= 2;
        }
        least
    }

    pub fn first(&self) -> Option<(u64, DomainSlot)> {
        Some(self.node(self.root)).filter(|(key, _)| *key != u64::MAX)
    }
}
