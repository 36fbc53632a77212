//! A node's `clock`, and the events that change it.

use std::ops::RangeInclusive;

use vtsim_plan::{Action, Clock, Drift, NodeAction, Offset, Scenario, VirtualTime};

use crate::document::{Table, Value};
use crate::error::Mistake;
use crate::units::{Decimal, parse_duration};

const DAY_NANOS: i128 = 86_400_000_000_000;
/// Linux takes no date before its boot, and none after 2232.
const DATES: RangeInclusive<i128> = DAY_NANOS / 2..=260 * 365 * DAY_NANOS;

pub fn read(value: Value) -> Result<Clock, Mistake> {
    let table = value.table()?;
    table.allow(&["offset", "drift"])?;
    Ok(Clock {
        offset: table.read("offset", offset)?.unwrap_or_default(),
        drift: table.read("drift", drift)?.unwrap_or_default(),
    })
}

/// The `clock` of an event.
pub fn read_event(table: &Table) -> Result<Vec<NodeAction>, Mistake> {
    table.allow(&["step", "drift"])?;
    let step = table.read("step", offset)?.map(NodeAction::StepClock);
    let drift = table.read("drift", drift)?.map(NodeAction::SetDrift);
    match step.or(drift) {
        Some(_) => Ok(step.into_iter().chain(drift).collect()),
        None => Err(table.mistake("this clock has neither a step nor a drift".into())),
    }
}

/// 1 or -1, and the rest.
fn split_sign(text: &str) -> (i8, &str) {
    let text = text.trim();
    match text.strip_prefix(['-', '−']) {
        Some(rest) => (-1, rest),
        None => (1, text.strip_prefix('+').unwrap_or(text)),
    }
}

fn offset(value: Value) -> Result<Offset, Mistake> {
    value.quantity(|text| {
        let (sign, rest) = split_sign(text);
        let nanos = parse_duration(rest)?.as_nanos().cast_signed();
        Ok(Offset(i64::from(sign) * nanos))
    })
}

fn drift(value: Value) -> Result<Drift, Mistake> {
    value.quantity(|text| {
        let (sign, rest) = split_sign(text);
        let (number, unit) = Decimal::split(rest)?;
        let factor = match unit.to_lowercase().as_str() {
            "ppb" => 1,
            "ppm" => 1000,
            "%" => 10_000_000,
            "" if number.times(1) == Some(0) => 1,
            _ => return Err("needs one of the units ppm, ppb and %".into()),
        };
        let parts = number.times(factor).ok_or("is finer than 1ppb")?;
        let parts = i32::try_from(parts).ok().filter(|&it| it <= Drift::MAX.0);
        Ok(Drift(
            i32::from(sign) * parts.ok_or("must be from -50% to 50%")?,
        ))
    })
}

/// Refuses offsets and steps that would take a clock to a date that Linux cannot show.
pub fn check_dates(scenario: &Scenario) -> Result<(), String> {
    let mut clocks: Vec<_> = scenario
        .nodes
        .iter()
        .map(|node| (VirtualTime::ZERO, node.clock))
        .collect();
    let check = |index: usize, (at, clock): (VirtualTime, Clock)| {
        let date = i128::from(scenario.start_date.as_nanos() + at.as_nanos());
        match DATES.contains(&(date + i128::from(clock.offset.0))) {
            true => Ok(()),
            false => Err(format!(
                "at {at}, the clock of {} would be outside the years 1970 to 2229; change start_date, or its offset or steps",
                scenario.nodes[index].name
            )),
        }
    };
    for (index, &clock) in clocks.iter().enumerate() {
        check(index, clock)?;
    }
    for event in &scenario.events {
        let Action::Node(id, action) = event.action else {
            continue;
        };
        let (since, clock) = clocks[id.index()];
        let clock = clock.after(since.until(event.at));
        let clock = match action {
            NodeAction::StepClock(step) => clock.stepped(step),
            NodeAction::SetDrift(drift) => Clock { drift, ..clock },
            _ => continue,
        };
        clocks[id.index()] = (event.at, clock);
        check(id.index(), (event.at, clock))?;
    }
    Ok(())
}
