//! A small parallel discrete-event simulator and two models for it. Nothing here does I/O.
//!
//! However the ranks' steps interleave, they commit what [`sequential`] does.

mod disease;
mod model;
mod phold;
mod rank;

use std::collections::BTreeSet;

pub use model::{Event, Kind, Model, Outcome, Time};
pub use rank::{Message, Mode, Progress, Rank};

pub fn sequential(model: &Model) -> Outcome {
    let mut states = vec![model::State::default(); model.all_processes() as usize];
    let mut pending: BTreeSet<Event> = (0..model.all_processes())
        .flat_map(|process| model.first_events(process))
        .collect();
    while let Some(event) = pending.pop_first().filter(|event| event.time < model.end) {
        pending.insert(model.handle(&mut states[event.to as usize], event));
    }
    Outcome::of(&states)
}
