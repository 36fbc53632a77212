//! ns-2: `set X_` places a node, and `setdest x y speed` begins a move that a later line may cut
//! short. The lines need not be in time order.

use std::collections::BTreeMap;

use vtsim_plan::{Track, VirtualTime};

use super::tracks::{Movement, check_limits};
use super::values::{instant, metres, span};
use crate::flaw::Flaw;
use crate::syntax::{content_lines, number};

const EXPECTED: &str =
    "expected `$node_(N) set X_ METRES` or `$ns_ at SECONDS \"$node_(N) setdest X Y SPEED\"`";

#[derive(Clone, Copy)]
enum Order {
    Place { axis: usize, value: f64 },
    Go { to: [f64; 2], speed: f64 },
}

pub fn read(text: &str) -> Result<Movement, Flaw> {
    let mut orders = BTreeMap::<u32, Vec<_>>::new();
    for (line, content) in content_lines(text) {
        if let Some((node, time, order)) = parse(content).map_err(|cause| Flaw::new(line, cause))? {
            orders.entry(node).or_default().push((time, order));
            check_limits(line, orders.len(), 0)?;
        }
    }
    let tracks = orders
        .into_iter()
        .map(|(node, orders)| (node, follow(orders)))
        .collect();
    Ok(Movement {
        tracks,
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
        ["$god_", ..] | [_, "set", "z_", _] => return Ok(None),
        [node, "set", axis @ ("x_" | "y_"), value] => (
            node,
            Order::Place {
                axis: usize::from(axis == "y_"),
                value: metres(value)?,
            },
        ),
        [node, "setdest", x, y, speed] => match number(speed)? {
            ..0.0 => return Err(format!("the speed {speed} is negative")),
            speed => (
                node,
                Order::Go {
                    to: [metres(x)?, metres(y)?],
                    speed,
                },
            ),
        },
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

fn follow(mut orders: Vec<(Option<VirtualTime>, Order)>) -> Track {
    orders.sort_by_key(|(time, _)| *time);
    let mut track = Track::default();
    for (time, order) in orders {
        let now = time.unwrap_or_default();
        let mut here = track.position(now).unwrap_or_default();
        track.0.pop_if(|(arrival, _)| *arrival > now);
        track.0.push((now, here));
        match order {
            Order::Place { axis, value } => {
                here[axis] = value;
                track.0.push((now, here));
            }
            Order::Go { to, speed } if speed > 0.0 => {
                track.0.push((
                    now + span((to[0] - here[0]).hypot(to[1] - here[1]) / speed),
                    to,
                ));
            }
            Order::Go { .. } => {}
        }
    }
    track
}
