//! A priority queue for items that mostly come out soon after they go in.
//!
//! A packet's next step is as a rule the first. So the first few are kept apart from the heap, in order.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

const MAX_NEAR: usize = 6;

pub struct Steps<T> {
    /// The least is last, and none is greater than any in `far`.
    near: Vec<T>,
    far: BinaryHeap<Reverse<T>>,
}

impl<T: Copy + Ord> Steps<T> {
    pub fn new() -> Self {
        Self {
            near: Vec::new(),
            far: BinaryHeap::new(),
        }
    }

    pub fn push(&mut self, item: T) {
        if self.far.peek().is_some_and(|least| least.0 < item) {
            return self.far.push(Reverse(item));
        }
        let mut place = self.near.len();
        self.near.push(item);
        while place > 0 && self.near[place - 1] < item {
            self.near.swap(place - 1, place);
            place -= 1;
        }
        if self.near.len() > MAX_NEAR {
            self.far.push(Reverse(self.near.remove(0)));
        }
    }

    pub fn first(&self) -> Option<&T> {
        self.near.last().or_else(|| Some(&self.far.peek()?.0))
    }

    pub fn pop(&mut self) -> Option<T> {
        self.near.pop().or_else(|| Some(self.far.pop()?.0))
    }

    /// In no order.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.near.iter().chain(self.far.iter().map(|item| &item.0))
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn items_come_out_as_from_a_heap() {
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let (mut steps, mut heap) = (Steps::new(), BinaryHeap::new());
        for _ in 0..20_000 {
            if random.random_bool(0.5) {
                let item = random.random_range(0..50);
                steps.push(item);
                heap.push(Reverse(item));
            } else {
                assert_eq!(steps.first(), heap.peek().map(|item| &item.0));
                assert_eq!(steps.pop(), heap.pop().map(|item| item.0));
            }
        }
    }
}
