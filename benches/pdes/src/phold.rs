//! PHOLD: each message goes on to a random process, after the lookahead and a random time.

use crate::model::{Dice, Event, Model, Time};

const MEAN_DELAY: f64 = 1.0;

pub fn first_event(process: u32, dice: &mut Dice) -> Event {
    let time = Time::ZERO.after(dice.exponential(MEAN_DELAY));
    dice.event(time, process, 0)
}

pub fn handle(model: &Model, event: Event, dice: &mut Dice) -> Event {
    let time = event
        .time
        .after(model.lookahead + dice.exponential(MEAN_DELAY));
    let to = model.destination(event.to, dice);
    dice.event(time, to, 0)
}
