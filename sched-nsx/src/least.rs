//! A tournament tree: the domain with the least key, at O(log n) for each change.

use crate::slots::{DomainSlot, MAX_DOMAINS};

const NODES: usize = 2 * MAX_DOMAINS;
const ABSENT: (u64, DomainSlot) = (u64::MAX, DomainSlot(0));

/// Node `n` holds the winner of `2n` and `2n + 1`. The lower slot wins a tie.
pub(crate) struct Least([(u64, DomainSlot); NODES]);

impl Least {
    pub const fn new() -> Self {
        Self([ABSENT; NODES])
    }

    /// A slot that is out of range has no leaf, and is ignored.
    pub fn set(&mut self, slot: DomainSlot, key: Option<u64>) {
        let mut node = MAX_DOMAINS + usize::from(slot.0);
        let mut winner = key.map_or(ABSENT, |key| (key, slot));
        while (1..NODES).contains(&node) && self.0[node] != winner {
            self.0[node] = winner;
            winner = winner.min(*self.0.get(node ^ 1).unwrap_or(&ABSENT));
            node /= 2;
        }
    }

    /// Whether `slot` has this key, and every node above it holds the right winner. For assertions.
    pub fn agrees(&self, slot: DomainSlot, key: Option<u64>) -> bool {
        let mut node = MAX_DOMAINS + usize::from(slot.0);
        let mut winner = key.map_or(ABSENT, |key| (key, slot));
        while node > 0 && self.0[node] == winner {
            winner = winner.min(self.0[node ^ 1]);
            node /= 2;
        }
        node == 0
    }

    /// The least key of any other slot, or all ones.
    pub fn least_besides(&self, slot: DomainSlot) -> u64 {
        if self.0[1].1 != slot {
            return self.0[1].0;
        }
        let (mut node, mut least) = (MAX_DOMAINS + usize::from(slot.0), u64::MAX);
        while node > 1 {
            least = least.min(self.0.get(node ^ 1).unwrap_or(&ABSENT).0);
            node /= 2;
        }
        least
    }

    pub fn first(&self) -> Option<(u64, DomainSlot)> {
        Some(self.0[1]).filter(|(key, _)| *key != u64::MAX)
    }
}
