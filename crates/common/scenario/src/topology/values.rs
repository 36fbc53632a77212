//! Quantities as programs print them, which is more freely than people type them.

use std::num::NonZero;

use vtsim_formats::number;
use vtsim_plan::{BitRate, Capacity, Span};

use crate::units::{parse_capacity, parse_duration};

const METRES_PER_MILE: f64 = 1609.344;

/// An error is the rest of a sentence that starts with the value.
pub type Parse<T> = fn(&str) -> Result<T, String>;

/// A float as a program prints it, such as `1e-05`, and the unit after it.
pub fn split_number(text: &str) -> Option<(f64, &str)> {
    let text = text.trim();
    let end = text.find(|c: char| !c.is_ascii_digit() && !".eE+-".contains(c));
    let (digits, unit) = text.split_at(end.unwrap_or(text.len()));
    Some((number(digits).ok()?, unit.trim()))
}

/// Parses `text`, or else its number in plain decimals, rounded to `places`.
fn or_rounded<T>(parse: Parse<T>, text: &str, places: impl Fn(&str) -> usize) -> Result<T, String> {
    parse(text).or_else(|error| {
        let rounded = split_number(text)
            .and_then(|(number, unit)| parse(&format!("{number:.*}{unit}", places(unit))).ok());
        rounded.ok_or(error)
    })
}

/// To the nearest nanosecond, because a program may print `0.30000000000000004ms`.
pub fn duration(text: &str) -> Result<Span, String> {
    or_rounded(parse_duration, text, |unit| {
        let one = parse_duration(&format!("1{unit}"));
        one.map_or(20, |span| span.as_nanos().ilog10().min(9) as usize)
    })
}

fn is_infinite(text: &str) -> bool {
    text.parse() == Ok(f64::INFINITY)
}

pub fn capacity(text: &str) -> Result<Capacity, String> {
    if is_infinite(text) {
        return Ok(Capacity::Unlimited);
    }
    or_rounded(parse_capacity, text, |_| 9)
}

pub fn raw_rate(text: &str) -> Result<Capacity, String> {
    if is_infinite(text) {
        return Ok(Capacity::Unlimited);
    }
    let bits = format!("{:.0}", number(text)?)
        .parse()
        .ok()
        .and_then(NonZero::new);
    bits.map(|bits| Capacity::Rate(BitRate(bits)))
        .ok_or(format!("{text} is not a rate in bit/s"))
}

pub fn metres(text: &str) -> Result<f64, String> {
    let (number, unit) = split_number(text).ok_or("does not start with a number")?;
    let factor = match unit.to_lowercase().as_str() {
        "" if number == 0.0 => 1.0,
        "m" => 1.0,
        "km" => 1000.0,
        "mi" | "miles" => METRES_PER_MILE,
        _ => return Err("needs one of the units m, km and mi".into()),
    };
    match number * factor {
        metres @ 0.0..=1e12 => Ok(metres),
        _ => Err("must be from 0 to 1000000000km".into()),
    }
}
