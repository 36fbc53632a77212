//! The steps that are yet to be taken, in an order that does not depend on Dom0's.
//!
//! A step is *ripe* once no frame that is yet to be sent can come before it. That is at its own
//! time, less the lead of its place. Steps are taken as they ripen.

mod steps;

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use vtsim_plan::{Span, Vertex, VirtualTime};

use crate::channel::NextStep;
use crate::pipe::PipeId;
use steps::Steps;

/// At one time: queues, radios that end a signal, radios that begin one, arrivals by where they come
/// from, flows, sends by sender, and last the end of a sampling period. What is left goes in the order
/// that it was made, which for one vertex is the same however the network is split into ranks.
const DEQUEUE: u64 = 0;
const SIGNAL_END: u64 = 1 << 61;
const SIGNAL_START: u64 = 2 << 61;
const ARRIVE: u64 = 3 << 61;
const EMIT: u64 = 4 << 61;
const SEND: u64 = 5 << 61;
const SAMPLE: u64 = 6 << 61;
const VERTEX_SHIFT: u32 = 45;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    /// This packet leaves its sender.
    Send(usize),
    /// This packet comes out of a pipe.
    Arrive(usize),
    /// This pipe may be free for the next in its queue. A radio takes each of its steps so.
    Dequeue(PipeId),
    /// This flow sends, from this vertex.
    Emit(usize, Vertex),
    Sample,
}

/// Its time, its order at that time, and what it is.
type Planned = (VirtualTime, u64, Step);

pub struct Agenda {
    /// Each with when it is ripe.
    steps: Steps<(VirtualTime, Planned)>,
    /// Those that are ripe, but that a change to the network could still come before.
    deferred: BinaryHeap<Reverse<(Planned, VirtualTime)>>,
    /// No step ripens before its sampling period begins, because all pipes share that.
    period: Span,
    made: u64,
}

impl Agenda {
    pub fn new(period: Span) -> Self {
        Self {
            steps: Steps::new(),
            deferred: BinaryHeap::new(),
            period,
            made: 0,
        }
    }

    pub fn push(&mut self, time: VirtualTime, lead: Span, step: Step) {
        self.push_from(time, lead, Vertex(0), step);
    }

    pub fn push_from(&mut self, time: VirtualTime, lead: Span, from: Vertex, step: Step) {
        let kind = match step {
            Step::Dequeue(_) => DEQUEUE,
            Step::Arrive(_) => ARRIVE,
            Step::Emit(..) => EMIT,
            Step::Send(_) => SEND,
            Step::Sample => SAMPLE,
        };
        self.made += 1;
        let order = kind | u64::from(from.0) << VERTEX_SHIFT | self.made;
        self.insert((time, order, step), lead);
    }

    /// Any frame that is yet to be sent may disturb a radio, so its steps have no lead.
    pub fn push_radio(&mut self, next: NextStep, pipe: PipeId) {
        let order = if next.is_start {
            SIGNAL_START
        } else {
            SIGNAL_END
        };
        self.insert((next.time, order, Step::Dequeue(pipe)), Span::ZERO);
    }

    fn insert(&mut self, planned: Planned, lead: Span) {
        let time = planned.0.as_nanos();
        let early = match lead {
            Span::ZERO => 0,
            _ => lead.as_nanos().min(time % self.period.as_nanos()),
        };
        self.steps
            .push((VirtualTime::from_nanos(time - early), planned));
    }

    /// For when the leads have changed.
    pub fn reorder(&mut self, lead_of: impl Fn(Step) -> Span) {
        let all: Vec<Planned> = self.planned().collect();
        self.steps = Steps::new();
        self.deferred.clear();
        for planned in all {
            self.insert(planned, lead_of(planned.2));
        }
    }

    /// No step is before this.
    pub fn next_time(&self) -> VirtualTime {
        let ripe = self.steps.first().map(|(ripe, _)| *ripe);
        let deferred = self.deferred.peek().map(|Reverse(((time, ..), _))| *time);
        ripe.into_iter()
            .chain(deferred)
            .min()
            .unwrap_or(VirtualTime::NEVER)
    }

    /// The next step that is ripe at `now`. One that is later than that must be before `limit`.
    pub fn pop(&mut self, now: VirtualTime, limit: VirtualTime) -> Option<(VirtualTime, Step)> {
        let may_take = |time| time <= now || time < limit;
        while let Some(&Reverse((planned, ripe))) = self.deferred.peek()
            && may_take(planned.0)
        {
            self.deferred.pop();
            self.steps.push((ripe, planned));
        }
        loop {
            self.steps.first().filter(|(ripe, _)| *ripe <= now)?;
            let (ripe, planned @ (time, _, step)) = self.steps.pop()?;
            if may_take(time) {
                return Some((time, step));
            }
            self.deferred.push(Reverse((planned, ripe)));
        }
    }

    fn planned(&self) -> impl Iterator<Item = Planned> {
        let deferred = self.deferred.iter().map(|Reverse((planned, _))| *planned);
        self.steps
            .iter()
            .map(|(_, planned)| *planned)
            .chain(deferred)
    }

    /// The packets that are not in a queue, each with the time of its next step.
    pub fn packets(&self) -> impl Iterator<Item = (VirtualTime, usize)> {
        self.planned().filter_map(|(time, _, step)| match step {
            Step::Send(packet) | Step::Arrive(packet) => Some((time, packet)),
            _ => None,
        })
    }
}
