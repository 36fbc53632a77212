//! What the models share. Every event causes exactly one other.

use std::hint::black_box;

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::{disease, phold};

/// In millionths of the model's unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    pub const ZERO: Self = Self(0);
    pub const NEVER: Self = Self(u64::MAX);

    #[allow(
        clippy::cast_possible_truncation,
        clippy::cast_sign_loss,
        reason = "the cast saturates"
    )]
    pub fn from_units(units: f64) -> Self {
        Self((units * 1e6) as u64)
    }

    pub fn as_units(self) -> f64 {
        self.0 as f64 / 1e6
    }

    /// Always later, so that a cause comes before its effect.
    pub fn after(self, units: f64) -> Self {
        Self(self.0.saturating_add(Self::from_units(units).0.max(1)))
    }
}

/// They are handled in this type's order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Event {
    pub time: Time,
    /// Random, so it tells events apart and breaks their ties.
    pub id: u64,
    pub to: u32,
    pub payload: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct State {
    /// Of all its events in order. It seeds the next one's draws, so one out of place changes all.
    digest: u64,
    events: u64,
    pub infectious_visitors: u32,
    pub infections: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    pub events: u64,
    pub infections: u64,
    pub digest: u64,
}

impl Outcome {
    pub(crate) fn of(states: &[State]) -> Self {
        let each = states.iter().map(|state| Self {
            events: state.events,
            infections: state.infections,
            digest: state.digest,
        });
        each.fold(Self::default(), Self::and)
    }

    pub fn and(self, other: Self) -> Self {
        Self {
            events: self.events + other.events,
            infections: self.infections + other.infections,
            digest: self.digest.wrapping_add(other.digest),
        }
    }
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Kind {
    Phold,
    /// Its unit of time is a day
    Disease,
}

#[derive(Clone, Debug)]
pub struct Model {
    pub kind: Kind,
    pub ranks: u32,
    /// On each rank.
    pub processes: u32,
    /// Messages, or people, that each process starts with.
    pub messages: u32,
    /// The chance that an event stays on its rank.
    pub locality: f64,
    /// The least time from one process to another.
    pub lookahead: f64,
    pub end: Time,
    /// Further instructions for each event of every fourth rank, roughly.
    pub extra_work: u32,
}

pub struct Dice(Pcg64Mcg);

impl Dice {
    pub fn chance(&mut self, probability: f64) -> bool {
        self.0.random::<f64>() < probability
    }

    pub fn exponential(&mut self, mean: f64) -> f64 {
        -mean * (1.0 - self.0.random::<f64>()).ln()
    }

    pub fn event(&mut self, time: Time, to: u32, payload: u64) -> Event {
        Event {
            time,
            id: self.0.random(),
            to,
            payload,
        }
    }
}

impl Model {
    pub(crate) fn all_processes(&self) -> u32 {
        self.ranks * self.processes
    }

    pub(crate) fn rank_of(&self, process: u32) -> u32 {
        process / self.processes
    }

    pub(crate) fn first_events(&self, process: u32) -> impl Iterator<Item = Event> {
        let mut dice = Dice(Pcg64Mcg::seed_from_u64(process.into()));
        (0..self.messages).map(move |_| match self.kind {
            Kind::Phold => phold::first_event(process, &mut dice),
            Kind::Disease => disease::first_event(process, &mut dice),
        })
    }

    pub(crate) fn handle(&self, state: &mut State, event: Event) -> Event {
        if self.rank_of(event.to).is_multiple_of(4) {
            (0..self.extra_work / 4).for_each(|step| _ = black_box(step));
        }
        let mut dice = Dice(Pcg64Mcg::seed_from_u64(state.digest ^ event.id));
        (state.digest, state.events) = (dice.0.random(), state.events + 1);
        match self.kind {
            Kind::Phold => phold::handle(self, event, &mut dice),
            Kind::Disease => disease::handle(self, state, event, &mut dice),
        }
    }

    pub(crate) fn destination(&self, from: u32, dice: &mut Dice) -> u32 {
        let stays = self.ranks == 1 || dice.chance(self.locality);
        let away = if stays {
            0
        } else {
            dice.0.random_range(1..self.ranks)
        };
        (self.rank_of(from) + away) % self.ranks * self.processes
            + dice.0.random_range(0..self.processes)
    }
}
