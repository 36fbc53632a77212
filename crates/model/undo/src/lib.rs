//! An undo log with checkpoints, for state that is kept by key.
//!
//! Its owner notes a key's old value before each change. Only the first after a checkpoint is kept,
//! so a checkpoint costs what has changed since it was taken, and nothing for the rest.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

/// Names a checkpoint. A later one has a greater number.
pub type Number = u64;

/// What keeps checkpoints of its own state.
pub trait Rewind {
    type Error;

    fn checkpoint(&mut self, number: Number) -> Result<(), Self::Error>;

    /// Goes back to that checkpoint, and keeps it. Later ones are dropped.
    fn rewind(&mut self, number: Number) -> Result<(), Self::Error>;

    fn forget(&mut self, number: Number) -> Result<(), Self::Error>;

    /// What only its checkpoints hold.
    fn held(&self) -> Held;
}

/// Two parts go back together.
impl<A: Rewind, B: Rewind<Error = A::Error>> Rewind for (&mut A, &mut B) {
    type Error = A::Error;

    fn checkpoint(&mut self, number: Number) -> Result<(), A::Error> {
        self.0.checkpoint(number)?;
        self.1.checkpoint(number)
    }

    fn rewind(&mut self, number: Number) -> Result<(), A::Error> {
        self.0.rewind(number)?;
        self.1.rewind(number)
    }

    fn forget(&mut self, number: Number) -> Result<(), A::Error> {
        self.0.forget(number)?;
        self.1.forget(number)
    }

    fn held(&self) -> Held {
        self.0.held() + self.1.held()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Held {
    pub memory_bytes: u64,
    pub file_bytes: u64,
}

impl Held {
    pub fn in_memory(memory_bytes: u64) -> Self {
        Self {
            memory_bytes,
            file_bytes: 0,
        }
    }
}

impl std::ops::Add for Held {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            memory_bytes: self.memory_bytes + other.memory_bytes,
            file_bytes: self.file_bytes + other.file_bytes,
        }
    }
}

/// For each checkpoint, what the keys that changed before the next one had been.
pub struct UndoLog<K, V>(BTreeMap<Number, BTreeMap<K, V>>);

impl<K, V> Default for UndoLog<K, V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Ord, V> UndoLog<K, V> {
    pub fn checkpoint(&mut self, number: Number) {
        debug_assert!(self.0.keys().next_back() < Some(&number));
        self.0.insert(number, BTreeMap::new());
    }

    /// Whether the last checkpoint still needs the key's present value.
    pub fn needs(&self, key: &K) -> bool {
        let last = self.0.values().next_back();
        last.is_some_and(|old| !old.contains_key(key))
    }

    /// Call it before each change of the key's value.
    pub fn note(&mut self, key: K, old: impl FnOnce() -> V) {
        if let Some(last) = self.0.values_mut().next_back() {
            last.entry(key).or_insert_with(old);
        }
    }

    /// The values to put back, in this order. A key may come more than once.
    pub fn rewind(&mut self, number: Number) -> impl Iterator<Item = (K, V)> + use<K, V> {
        debug_assert!(self.0.contains_key(&number));
        let undone = self.0.split_off(&number);
        self.checkpoint(number);
        undone.into_values().rev().flatten()
    }

    /// Returns the values that no checkpoint needs any more.
    pub fn forget(&mut self, number: Number) -> Vec<V> {
        let forgotten = self.0.remove(&number).unwrap_or_default();
        let Some((_, earlier)) = self.0.range_mut(..number).next_back() else {
            return forgotten.into_values().collect();
        };
        let mut unneeded = Vec::new();
        for (key, value) in forgotten {
            match earlier.entry(key) {
                Entry::Vacant(place) => drop(place.insert(value)),
                Entry::Occupied(_) => unneeded.push(value),
            }
        }
        unneeded
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.0.values().flat_map(BTreeMap::values)
    }

    /// Without what the keys and the values point to. A B-tree's nodes may be half empty.
    pub fn memory_bytes(&self) -> u64 {
        let entries: usize = self.0.values().map(BTreeMap::len).sum();
        (2 * entries * size_of::<(K, V)>()) as u64
    }
}

/// A map with checkpoints. Keys are only added to it, and start with the default value.
pub struct UndoMap<K, V> {
    entries: BTreeMap<K, V>,
    undo: UndoLog<K, Option<V>>,
}

impl<K, V> Default for UndoMap<K, V> {
    fn default() -> Self {
        Self {
            entries: BTreeMap::new(),
            undo: UndoLog::default(),
        }
    }
}

impl<K: Ord + Copy, V: Clone + Default> UndoMap<K, V> {
    pub fn entries(&self) -> &BTreeMap<K, V> {
        &self.entries
    }

    pub fn change(&mut self, key: K) -> &mut V {
        self.undo.note(key, || self.entries.get(&key).cloned());
        self.entries.entry(key).or_default()
    }

    /// The values that only its checkpoints have.
    pub fn earlier_values(&self) -> impl Iterator<Item = &V> {
        self.undo.values().flatten()
    }

    pub fn checkpoint(&mut self, number: Number) {
        self.undo.checkpoint(number);
    }

    /// Returns the keys that had changed since.
    pub fn rewind(&mut self, number: Number) -> BTreeSet<K> {
        let put_back = |(key, old)| {
            match old {
                Some(value) => self.entries.insert(key, value),
                None => self.entries.remove(&key),
            };
            key
        };
        self.undo.rewind(number).map(put_back).collect()
    }

    pub fn forget(&mut self, number: Number) {
        self.undo.forget(number);
    }

    pub fn held(&self) -> Held {
        Held::in_memory(self.undo.memory_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_forgotten_checkpoint_hands_what_is_still_needed_to_the_one_before() {
        let mut log = UndoLog::default();
        log.note('a', || 0);
        for (number, keys) in [(1, "aa"), (2, "ab"), (3, "bc")] {
            log.checkpoint(number);
            keys.chars().for_each(|key| log.note(key, || number));
        }
        assert!(log.needs(&'a') && !log.needs(&'c'));
        assert_eq!(log.forget(2), [2]);
        let undone = Vec::from_iter(log.rewind(1));
        assert_eq!(undone, [('b', 3), ('c', 3), ('a', 1), ('b', 2)]);
        assert_eq!(log.values().count(), 0);
        assert!(log.needs(&'a'));
    }
}
