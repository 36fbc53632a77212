//! For each node, lower bounds on when the frames in the model can reach it.
//!
//! A frame leaves a bound each time it enters a wire. Its older bounds are not taken back: they can
//! only cause a poll too many, and they go once their time has passed.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use vtsim_plan::{NodeId, VirtualTime};

use crate::pipe::PipeId;

#[derive(Clone, Default)]
struct Inbound {
    bounds: BinaryHeap<Reverse<VirtualTime>>,
    /// How many of its frames wait in each queue.
    queued: BTreeMap<PipeId, u64>,
}

pub struct Horizon(Vec<Inbound>);

impl Horizon {
    pub fn new(nodes: usize) -> Self {
        Self(vec![Inbound::default(); nodes])
    }

    pub fn expect(&mut self, to: NodeId, bound: VirtualTime, now: VirtualTime) {
        let bounds = &mut self.0[to.index()].bounds;
        while bounds.peek().is_some_and(|first| first.0 < now) {
            bounds.pop();
        }
        if bound != VirtualTime::NEVER {
            bounds.push(Reverse(bound));
        }
    }

    /// Every step up to and at `now` must have been taken.
    pub fn earliest(&mut self, to: NodeId, now: VirtualTime) -> Option<VirtualTime> {
        let bounds = &mut self.0[to.index()].bounds;
        while bounds.peek().is_some_and(|first| first.0 <= now) {
            bounds.pop();
        }
        bounds.peek().map(|first| first.0)
    }

    pub fn forget_bounds(&mut self) {
        self.0.iter_mut().for_each(|inbound| inbound.bounds.clear());
    }

    pub fn enqueued(&mut self, to: NodeId, pipe: PipeId) {
        *self.0[to.index()].queued.entry(pipe).or_default() += 1;
    }

    pub fn dequeued(&mut self, to: NodeId, pipe: PipeId) {
        let queued = &mut self.0[to.index()].queued;
        match queued.get_mut(&pipe) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(queued.remove(&pipe)),
        }
    }

    pub fn queues_with(&self, to: NodeId) -> impl Iterator<Item = PipeId> {
        self.0[to.index()].queued.keys().copied()
    }
}
