//! The steps that are yet to be taken, in an order that does not depend on Dom0's.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use vtsim_plan::{NodeId, VirtualTime};

use crate::pipe::PipeId;

/// At one time: the model's own steps in the order that it made them, then radios by how long they
/// have waited, then sends by sender, and last the end of a sampling period.
const RADIO: u64 = 1 << 62;
const SEND: u64 = 2 << 62;
const SAMPLE: u64 = 3 << 62;
const SENDER_SHIFT: u32 = 46;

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
    own_steps: u64,
    sends: u64,
}

impl Agenda {
    pub fn push(&mut self, time: VirtualTime, step: Step) {
        self.own_steps += 1;
        let order = if step == Step::Sample {
            SAMPLE
        } else {
            self.own_steps
        };
        self.steps.push(Reverse((time, order, step)));
    }

    pub fn push_send(&mut self, time: VirtualTime, sender: NodeId, packet: usize) {
        self.sends += 1;
        let order = SEND | u64::from(sender.0) << SENDER_SHIFT | self.sends;
        self.steps.push(Reverse((time, order, Step::Send(packet))));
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
