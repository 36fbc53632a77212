//! ns-2: `set X_` places a node, and `setdest x y speed` begins a move that a later line may cut
//! short. The lines need not be in time order. BonnMotion writes a move in three dimensions as
//! `setdest x y z speed`. At speed 0 a node jumps, as in CORE.

use std::collections::BTreeMap;

use vtsim_plan::{Track, VirtualTime, distance};

use super::tracks::{Movement, check_limits};
use super::values::{instant, metres, span};
use crate::flaw::Flaw;
use crate::syntax::{content_lines, number};

const AXES: [&str; 3] = ["x_", "y_", "z_"];
/// Generators write a pause as a move at speed 0 to where the node is, give or take their rounding.
const PAUSE_METRES: f64 = 1.0;
const EXPECTED: &str =
    "expected `$node_(N) set X_ METRES` or `$ns_ at SECONDS \"$node_(N) setdest X Y SPEED\"`";

#[derive(Clone, Copy)]
enum Order {
    Place {
        axis: usize,
        value: f64,
    },
    /// With no `height`, the node keeps its own.
    Go {
        to: [f64; 2],
        height: Option<f64>,
        speed: f64,
    },
}

pub fn read(text: &str) -> Result<Movement, Flaw> {
    let mut orders = BTreeMap::<u32, Vec<_>>::new();
    for (line, content) in content_lines(text) {
        if let Some((node, time, order)) = parse(content).map_err(|cause| Flaw::new(line, cause))? {
            orders.entry(node).or_default().push((time, order, line));
            check_limits(line, orders.len(), 0)?;
        }
    }
    let mut jumps = Vec::new();
    let tracks = orders
        .into_iter()
        .map(|(node, orders)| (node, follow(orders, &mut jumps)))
        .collect();
    let note = jumps.iter().min().map(|line| {
        format!(
            "a setdest at speed 0 to another place, as on line {line}, is taken as a jump, as in CORE; \
             ns-2 would stop the node where it is"
        )
    });
    Ok(Movement {
        tracks,
        notes: Vec::from_iter(note),
        ..Movement::default()
    })
}

/// An order with no time comes before all others.
fn parse(line: &str) -> Result<Option<(u32, Option<VirtualTime>, Order)>, String> {
    let line = line.to_lowercase().replace(['"', ';', '\\'], " ");
    let words: Vec<&str> = line.split_whitespace().collect();
    let (time, command) = match &words[..] {
        ["$ns_" | "$ns", "at", time, command @ ..] => (Some(instant(time)?), command),
        command => (None, command),
    };
    let (node, order) = match *command {
        ["$god_", ..] => return Ok(None),
        [node, "set", axis, value] => {
            let axis = AXES.iter().position(|&name| name == axis).ok_or(EXPECTED)?;
            let value = metres(value)?;
            (node, Order::Place { axis, value })
        }
        [node, "setdest", x, y, speed] => (node, go([x, y], None, speed)?),
        [node, "setdest", x, y, z, speed] => (node, go([x, y], Some(z), speed)?),
        _ => return Err(EXPECTED.into()),
    };
    let number = node
        .strip_prefix("$node_(")
        .and_then(|rest| rest.strip_suffix(')')?.parse().ok());
    Ok(Some((
        number.ok_or("a node is written $node_(N)")?,
        time,
        order,
    )))
}

fn go([x, y]: [&str; 2], height: Option<&str>, speed: &str) -> Result<Order, String> {
    match number(speed)? {
        ..0.0 => Err(format!("the speed {speed} is negative")),
        speed => Ok(Order::Go {
            to: [metres(x)?, metres(y)?],
            height: height.map(metres).transpose()?,
            speed,
        }),
    }
}

/// Each order has its line. Those of the moves that are jumps go into `jumps`.
fn follow(mut orders: Vec<(Option<VirtualTime>, Order, usize)>, jumps: &mut Vec<usize>) -> Track {
    orders.sort_by_key(|(time, ..)| *time);
    let mut track = Track::default();
    for (time, order, line) in orders {
        let now = time.unwrap_or_default();
        let mut here = track.position(now).unwrap_or_default();
        track.0.pop_if(|(arrival, _)| *arrival > now);
        track.0.push((now, here));
        match order {
            Order::Place { axis, value } => {
                here[axis] = value;
                track.0.push((now, here));
            }
            Order::Go {
                to: [x, y],
                height,
                speed,
            } => {
                let to = [x, y, height.unwrap_or(here[2])];
                if speed > 0.0 {
                    track.0.push((now + span(distance(here, to) / speed), to));
                } else if distance(here, to) > PAUSE_METRES {
                    track.0.push((now, to));
                    jumps.push(line);
                }
            }
        }
    }
    track
}
