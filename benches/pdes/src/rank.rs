//! One rank of the simulator.
//!
//! GVT is found in rounds. A rank sends every other a mark with the least of its pending events and of
//! all that it has sent since its last mark. Messages between two ranks keep their order, so the least of a
//! round's marks is a time before which nothing more can happen.

use std::collections::{BTreeSet, VecDeque};

use crate::model::{Event, Model, Outcome, State, Time};

const EVENTS_PER_STEP: usize = 500;
/// An optimistic rank that has work does this much of it between two marks.
const EVENTS_PER_ROUND: usize = 5000;
/// In lookaheads, how far past GVT it may go.
const OPTIMISM: f64 = 4.0;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Mode {
    /// Handles only what no message can come before
    Conservative,
    /// Time Warp: goes ahead, and rolls back
    Optimistic,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Message {
    Event(Event),
    Cancel(Event),
    Mark(Time),
}

pub enum Progress {
    /// With the time of its next event.
    Working(Time),
    /// It can do nothing until a message comes.
    Waiting,
    Done,
}

/// What it takes to undo an event.
struct Handled {
    event: Event,
    before: State,
    caused: Event,
}

pub struct Rank<'a> {
    model: &'a Model,
    mode: Mode,
    own: u32,
    states: Vec<State>,
    /// For each process, its events from GVT on.
    histories: Vec<VecDeque<Handled>>,
    pending: BTreeSet<Event>,
    /// For each rank, those of rounds that have not ended.
    marks: Vec<VecDeque<Time>>,
    least_sent: Time,
    handled_this_round: usize,
    gvt: Time,
    /// For each rank, what the caller is to send there, in order.
    pub outboxes: Vec<Vec<Message>>,
    /// Events undone.
    pub rollbacks: u64,
}

impl<'a> Rank<'a> {
    pub fn new(model: &'a Model, mode: Mode, own: u32) -> Self {
        let processes = own * model.processes..(own + 1) * model.processes;
        Self {
            model,
            mode,
            own,
            states: vec![State::default(); processes.len()],
            histories: processes.clone().map(|_| VecDeque::new()).collect(),
            pending: processes
                .flat_map(|process| model.first_events(process))
                .collect(),
            marks: vec![VecDeque::new(); model.ranks as usize],
            least_sent: Time::NEVER,
            handled_this_round: 0,
            gvt: Time::ZERO,
            outboxes: vec![Vec::new(); model.ranks as usize],
            rollbacks: 0,
        }
    }

    pub fn outcome(&self) -> Outcome {
        Outcome::of(&self.states)
    }

    pub fn receive(&mut self, from: u32, message: Message) {
        let mut cancelled = Vec::new();
        match message {
            Message::Mark(time) => self.marks[from as usize].push_back(time),
            Message::Event(event) => {
                assert!(event.time >= self.gvt, "an event came from before GVT");
                self.undo_from(event, &mut cancelled);
                self.pending.insert(event);
            }
            Message::Cancel(event) => cancelled.push(event),
        }
        while let Some(event) = cancelled.pop() {
            if self.model.rank_of(event.to) == self.own {
                self.undo_from(event, &mut cancelled);
                assert!(
                    self.pending.remove(&event),
                    "an unknown event was cancelled"
                );
            } else {
                self.send(event, Message::Cancel(event));
            }
        }
    }

    /// Does a little work. The caller then empties the outboxes, and brings what has come.
    pub fn step(&mut self) -> Progress {
        self.end_round();
        if self.gvt >= self.model.end {
            return Progress::Done;
        }
        let lookaheads = if self.mode == Mode::Optimistic {
            OPTIMISM
        } else {
            1.0
        };
        let horizon = self
            .gvt
            .after(lookaheads * self.model.lookahead)
            .min(self.model.end);
        for _ in 0..EVENTS_PER_STEP {
            if self.lvt() >= horizon {
                break;
            }
            self.handle_next();
        }
        let has_work = self.lvt() < horizon;
        let is_due = self.mode == Mode::Optimistic && self.handled_this_round >= EVENTS_PER_ROUND;
        if self.marks[self.own as usize].is_empty() && (is_due || !has_work) {
            self.mark();
        }
        match has_work || self.has_all_marks() {
            true => Progress::Working(self.lvt()),
            false => Progress::Waiting,
        }
    }

    fn lvt(&self) -> Time {
        self.pending.first().map_or(Time::NEVER, |event| event.time)
    }

    fn index(&self, event: Event) -> usize {
        (event.to % self.model.processes) as usize
    }

    fn handle_next(&mut self) {
        let event = self
            .pending
            .pop_first()
            .expect("there is an event before the horizon");
        let index = self.index(event);
        let before = self.states[index];
        let caused = self.model.handle(&mut self.states[index], event);
        if self.mode == Mode::Optimistic {
            self.histories[index].push_back(Handled {
                event,
                before,
                caused,
            });
        }
        self.handled_this_round += 1;
        match self.model.rank_of(caused.to) == self.own {
            true => self.receive(self.own, Message::Event(caused)),
            false => self.send(caused, Message::Event(caused)),
        }
    }

    fn send(&mut self, about: Event, message: Message) {
        self.least_sent = self.least_sent.min(about.time);
        self.outboxes[self.model.rank_of(about.to) as usize].push(message);
    }

    /// Takes the event's process back to just before it. What that had caused is to be `cancelled`.
    fn undo_from(&mut self, event: Event, cancelled: &mut Vec<Event>) {
        let index = self.index(event);
        while let Some(last) = self.histories[index].pop_back_if(|last| last.event >= event) {
            self.states[index] = last.before;
            self.pending.insert(last.event);
            cancelled.push(last.caused);
            self.rollbacks += 1;
        }
    }

    fn mark(&mut self) {
        let least = self.lvt().min(self.least_sent);
        (self.least_sent, self.handled_this_round) = (Time::NEVER, 0);
        for (rank, outbox) in (0..).zip(&mut self.outboxes) {
            match rank == self.own {
                true => self.marks[rank as usize].push_back(least),
                false => outbox.push(Message::Mark(least)),
            }
        }
    }

    fn has_all_marks(&self) -> bool {
        self.marks.iter().all(|marks| !marks.is_empty())
    }

    fn end_round(&mut self) {
        if !self.has_all_marks() {
            return;
        }
        self.gvt = self
            .marks
            .iter_mut()
            .filter_map(VecDeque::pop_front)
            .fold(Time::NEVER, Ord::min);
        for history in &mut self.histories {
            history.drain(..history.partition_point(|handled| handled.event.time < self.gvt));
        }
    }
}
