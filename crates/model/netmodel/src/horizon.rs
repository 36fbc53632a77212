//! For each interface, lower bounds on when the frames in the model can reach it.
//!
//! A packet leaves a bound each time it enters a wire. That lapses when the packet takes its next
//! step, and goes once it is the earliest.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use vtsim_plan::{InterfaceId, VirtualTime};

use crate::pipe::PipeId;

/// A packet's slot, and the number of the step that it waits for.
pub type Awaited = (usize, u64);

#[derive(Clone, Default)]
struct Inbound {
    bounds: BinaryHeap<Reverse<(VirtualTime, Awaited)>>,
    /// How many of its frames wait in each queue.
    queued: BTreeMap<PipeId, u64>,
}

pub struct Horizon(Vec<Inbound>);

impl Horizon {
    pub fn new(interfaces: usize) -> Self {
        Self(vec![Inbound::default(); interfaces])
    }

    pub fn expect(
        &mut self,
        to: InterfaceId,
        bound: VirtualTime,
        step: Awaited,
        holds: impl Fn(Awaited) -> bool,
    ) {
        // Nobody may ever ask about this interface, so lapsed bounds must go here too.
        self.earliest(to, holds);
        if bound != VirtualTime::NEVER {
            self.0[to.index()].bounds.push(Reverse((bound, step)));
        }
    }

    /// The least bound that still `holds`.
    pub fn earliest(
        &mut self,
        to: InterfaceId,
        holds: impl Fn(Awaited) -> bool,
    ) -> Option<VirtualTime> {
        let bounds = &mut self.0[to.index()].bounds;
        loop {
            match *bounds.peek()? {
                Reverse((bound, step)) if holds(step) => return Some(bound),
                _ => bounds.pop(),
            };
        }
    }

    pub fn forget_bounds(&mut self) {
        self.0.iter_mut().for_each(|inbound| inbound.bounds.clear());
    }

    pub fn enqueued(&mut self, to: InterfaceId, pipe: PipeId) {
        *self.0[to.index()].queued.entry(pipe).or_default() += 1;
    }

    pub fn dequeued(&mut self, to: InterfaceId, pipe: PipeId) {
        let queued = &mut self.0[to.index()].queued;
        match queued.get_mut(&pipe) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(queued.remove(&pipe)),
        }
    }

    pub fn queues_with(&self, to: InterfaceId) -> impl Iterator<Item = PipeId> {
        self.0[to.index()].queued.keys().copied()
    }
}
