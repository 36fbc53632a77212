//! For each interface, lower bounds on when the frames in the model can reach it.
//!
//! A packet leaves a bound each time it enters a wire. That lapses when the packet takes its next
//! step, and goes once it is the earliest. Most packets take several steps before anyone asks, so a
//! step is only noted at first, and its bounds are worked out on demand.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use vtsim_plan::{InterfaceId, VirtualTime};

use crate::pipe::PipeId;

const MIN_ROOM: usize = 1024;

/// A packet's slot, and the number of the step that it waits for.
pub type Awaited = (usize, u64);

#[derive(Clone, Default)]
struct Inbound {
    bounds: BinaryHeap<Reverse<(VirtualTime, Awaited)>>,
    /// How many of its frames wait in each queue.
    queued: BTreeMap<PipeId, u64>,
}

pub struct Horizon {
    inbound: Vec<Inbound>,
    /// The steps that have no bounds yet, each with its time.
    noted: Vec<(VirtualTime, Awaited)>,
}

impl Horizon {
    pub fn new(interfaces: usize) -> Self {
        Self {
            inbound: vec![Inbound::default(); interfaces],
            noted: Vec::new(),
        }
    }

    pub fn note(&mut self, time: VirtualTime, step: Awaited, holds: impl Fn(Awaited) -> bool) {
        // Nobody may ever ask, so lapsed steps must go before the list grows.
        if self.noted.len() == self.noted.capacity() {
            self.noted.retain(|&(_, step)| holds(step));
            self.noted.reserve(self.noted.len() + MIN_ROOM);
        }
        if self.noted.last() != Some(&(time, step)) {
            self.noted.push((time, step));
        }
    }

    /// It may have lapsed.
    pub fn pop_noted(&mut self) -> Option<(VirtualTime, Awaited)> {
        self.noted.pop()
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
            self.inbound[to.index()].bounds.push(Reverse((bound, step)));
        }
    }

    /// The least bound that still `holds`.
    pub fn earliest(
        &mut self,
        to: InterfaceId,
        holds: impl Fn(Awaited) -> bool,
    ) -> Option<VirtualTime> {
        let bounds = &mut self.inbound[to.index()].bounds;
        loop {
            match *bounds.peek()? {
                Reverse((bound, step)) if holds(step) => return Some(bound),
                _ => bounds.pop(),
            };
        }
    }

    pub fn forget_bounds(&mut self) {
        self.noted.clear();
        self.inbound
            .iter_mut()
            .for_each(|inbound| inbound.bounds.clear());
    }

    pub fn enqueued(&mut self, to: InterfaceId, pipe: PipeId) {
        *self.inbound[to.index()].queued.entry(pipe).or_default() += 1;
    }

    pub fn dequeued(&mut self, to: InterfaceId, pipe: PipeId) {
        let queued = &mut self.inbound[to.index()].queued;
        match queued.get_mut(&pipe) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(queued.remove(&pipe)),
        }
    }

    pub fn queues_with(&self, to: InterfaceId) -> impl Iterator<Item = PipeId> {
        self.inbound[to.index()].queued.keys().copied()
    }
}
