//! A disease among people who go from place to place. A rank is a region, a process is a place, and
//! an event is one person who arrives or leaves. Times are in days.

use crate::model::{Dice, Event, Model, State, Time};

const ILL_AT_FIRST: f64 = 0.02;
const LATENT: f64 = 1.0;
const INFECTIOUS: f64 = 3.0;
const MEAN_STAY: f64 = 0.5;
/// For each day beside one infectious person.
const INFECTIONS: f64 = 0.02;

#[derive(Clone, Copy)]
struct Person {
    /// Never, for one who has not caught it.
    infectious_from: Time,
    is_leaving: bool,
    /// Whether the place has counted them as infectious.
    is_counted: bool,
}

impl Person {
    fn unpack(payload: u64) -> Self {
        Self {
            infectious_from: (payload >> 2).checked_sub(1).map_or(Time::NEVER, Time),
            is_leaving: payload & 2 != 0,
            is_counted: payload & 1 != 0,
        }
    }

    fn pack(self) -> u64 {
        self.infectious_from.0.wrapping_add(1) << 2
            | u64::from(self.is_leaving) << 1
            | u64::from(self.is_counted)
    }
}

pub fn first_event(place: u32, dice: &mut Dice) -> Event {
    let person = Person {
        infectious_from: if dice.chance(ILL_AT_FIRST) {
            Time::ZERO
        } else {
            Time::NEVER
        },
        is_leaving: false,
        is_counted: false,
    };
    let time = Time::ZERO.after(dice.exponential(MEAN_STAY));
    dice.event(time, place, person.pack())
}

pub fn handle(model: &Model, place: &mut State, event: Event, dice: &mut Dice) -> Event {
    let (mut person, now) = (Person::unpack(event.payload), event.time);
    person.is_leaving ^= true;
    if !person.is_leaving {
        place.infectious_visitors -= u32::from(person.is_counted);
        let to = model.destination(event.to, dice);
        return dice.event(now.after(model.lookahead), to, person.pack());
    }
    let stay = dice.exponential(MEAN_STAY);
    let escape = (-INFECTIONS * f64::from(place.infectious_visitors) * stay).exp();
    if person.infectious_from == Time::NEVER && !dice.chance(escape) {
        person.infectious_from = now.after(LATENT);
        place.infections += 1;
    }
    person.is_counted =
        (person.infectious_from..person.infectious_from.after(INFECTIOUS)).contains(&now);
    place.infectious_visitors += u32::from(person.is_counted);
    dice.event(now.after(stay), event.to, person.pack())
}
