//! The steps that are yet to be taken, in an order that does not depend on Dom0's.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use vtsim_plan::{Vertex, VirtualTime};

use crate::pipe::PipeId;

/// At one time: queues, arrivals by where they come from, flows, radios by how long they have waited,
/// sends by sender, and last the end of a sampling period. What is left goes in the order that it was
/// made, which for one vertex is the same however the network is split into ranks.
const DEQUEUE: u64 = 0;
const ARRIVE: u64 = 1 << 61;
const EMIT: u64 = 2 << 61;
const RADIO: u64 = 3 << 61;
const SEND: u64 = 4 << 61;
const SAMPLE: u64 = 5 << 61;
const VERTEX_SHIFT: u32 = 45;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    /// This packet leaves its sender.
    Send(usize),
    /// This packet comes out of a pipe.
    Arrive(usize),
    /// This pipe may be free for the next in its queue.
    Dequeue(PipeId),
    /// This flow sends.
    Emit(usize),
    Sample,
}

#[derive(Default)]
pub struct Agenda {
    steps: BinaryHeap<Reverse<(VirtualTime, u64, Step)>>,
    made: u64,
}

impl Agenda {
    pub fn push(&mut self, time: VirtualTime, step: Step) {
        self.push_from(time, Vertex(0), step);
    }

    pub fn push_from(&mut self, time: VirtualTime, from: Vertex, step: Step) {
        let kind = match step {
            Step::Dequeue(_) => DEQUEUE,
            Step::Arrive(_) => ARRIVE,
            Step::Emit(_) => EMIT,
            Step::Send(_) => SEND,
            Step::Sample => SAMPLE,
        };
        self.made += 1;
        let order = kind | u64::from(from.0) << VERTEX_SHIFT | self.made;
        self.steps.push(Reverse((time, order, step)));
    }

    pub fn push_radio(&mut self, time: VirtualTime, waiting_since: VirtualTime, pipe: PipeId) {
        self.steps.push(Reverse((
            time,
            RADIO | waiting_since.as_nanos(),
            Step::Dequeue(pipe),
        )));
    }

    pub fn next_time(&self) -> VirtualTime {
        self.steps
            .peek()
            .map_or(VirtualTime::NEVER, |first| first.0.0)
    }

    pub fn pop(&mut self, now: VirtualTime) -> Option<(VirtualTime, Step)> {
        self.steps.peek().filter(|first| first.0.0 <= now)?;
        self.steps
            .pop()
            .map(|Reverse((time, _, step))| (time, step))
    }

    /// The packets that are not in a queue, each with the time of its next step.
    pub fn packets(&self) -> impl Iterator<Item = (VirtualTime, usize)> {
        self.steps
            .iter()
            .filter_map(|&Reverse((time, _, step))| match step {
                Step::Send(packet) | Step::Arrive(packet) => Some((time, packet)),
                _ => None,
            })
    }
}
