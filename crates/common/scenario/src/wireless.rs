//! The `[wireless]` section, and each node's `position` or `track`.

use std::collections::BTreeMap;
use std::num::NonZero;

use vtsim_formats::{Movement, read_movement};
use vtsim_plan::{
    BitRate, Capacity, LinkSettings, MAX_RADIOS, NodeId, Reach, Track, VirtualTime, Wireless,
};

use crate::document::{Table, Value};
use crate::error::Mistake;
use crate::folder::Folder;
use crate::node_list::NodeList;
use crate::settings;

const DEFAULT_RATE: BitRate = BitRate(NonZero::new(11_000_000).unwrap());
const DEFAULT_TX_POWER_DBM: f64 = 20.0;
const DEFAULT_SENSITIVITY_DBM: f64 = -82.0;
/// Free space at 2.4 GHz.
const DEFAULT_REFERENCE_DB: f64 = 40.0;
const DEFAULT_EXPONENT: f64 = 3.0;

pub fn read(
    top: &Table,
    node_list: &NodeList,
    defaults: &LinkSettings,
    folder: &Folder,
    notes: &mut Vec<String>,
) -> Result<Option<Wireless>, Mistake> {
    let Some(section) = top.read("wireless", Value::table)? else {
        let stray = node_list
            .sections
            .iter()
            .find_map(|node| node.get("position").or(node.get("track")));
        return stray.map_or(Ok(None), |value| {
            Err(value.wrong("needs a [wireless] section"))
        });
    };
    let change = settings::read(
        &section,
        &["range", "path_loss", "tx_power", "sensitivity", "mobility"],
        folder,
    )?;
    let mut base = defaults.clone();
    if base.capacity == Capacity::Unlimited {
        base.capacity = Capacity::Rate(DEFAULT_RATE);
    }
    let movement = section
        .read("mobility", |value| folder.read(value, read_movement))?
        .unwrap_or_default();
    if let Some(file) = section.read("mobility", Value::text)? {
        notes.extend(movement.notes.iter().map(|note| format!("{file}: {note}")));
    }
    let reach = reach(&section, &movement)?;
    let tx_power = section
        .read("tx_power", |value| value.measure("dBm"))?
        .unwrap_or(DEFAULT_TX_POWER_DBM);
    let sensitivity = section
        .read("sensitivity", |value| value.measure("dBm"))?
        .unwrap_or(DEFAULT_SENSITIVITY_DBM);
    let mut wireless = Wireless {
        settings: settings::apply(&base, &change, &section)?,
        reach,
        tracks: BTreeMap::new(),
        path_loss: BTreeMap::new(),
        budget_db: tx_power - sensitivity,
    };
    place_nodes(&mut wireless, node_list, movement)?;
    if wireless.tracks.is_empty() {
        return Err(
            section.mistake("no node has a position or a track, so none has a radio".into())
        );
    } else if wireless.tracks.len() > MAX_RADIOS {
        return Err(section.mistake(format!("over {MAX_RADIOS} nodes have a radio")));
    }
    Ok(Some(wireless))
}

fn reach(section: &Table, movement: &Movement) -> Result<Reach, Mistake> {
    let log_distance = |reference_db: Option<f64>, exponent: Option<f64>| Reach::LogDistance {
        reference_db: reference_db.unwrap_or(DEFAULT_REFERENCE_DB),
        exponent: exponent.unwrap_or(DEFAULT_EXPONENT),
    };
    let positive = |value: Value, unit| {
        Some(value.measure(unit)?)
            .filter(|&number| number > 0.0)
            .ok_or_else(|| value.wrong("must be more than 0"))
    };
    match (section.get("range"), section.get("path_loss")) {
        (Some(range), Some(_)) => Err(range.wrong("cannot go with a path_loss")),
        (Some(range), None) => match section.get("tx_power").or(section.get("sensitivity")) {
            Some(power) if movement.path_loss.is_empty() => {
                Err(power.wrong("has no effect with a range; use path_loss"))
            }
            _ => positive(range, "m").map(Reach::Metres),
        },
        (None, Some(model)) => {
            let Ok(model) = model.table() else {
                return model.one_of(&[("log-distance", log_distance(None, None))]);
            };
            model.allow(&["exponent", "reference"])?;
            Ok(log_distance(
                model.read("reference", |value| value.measure("dB"))?,
                model.read("exponent", |value| positive(value, ""))?,
            ))
        }
        (None, None) if movement.path_loss.is_empty() => {
            Err(section.mistake("[wireless] needs a range or a path_loss".into()))
        }
        (None, None) => Ok(log_distance(None, None)),
    }
}

fn place_nodes(
    wireless: &mut Wireless,
    node_list: &NodeList,
    mut movement: Movement,
) -> Result<(), Mistake> {
    let numbers: Vec<u32> = movement.tracks.keys().copied().collect();
    let mut owners = BTreeMap::new();
    for ((id, node), section) in (0..)
        .map(NodeId)
        .zip(&node_list.nodes)
        .zip(&node_list.sections)
    {
        let track = match (section.get("position"), section.get("track")) {
            (None, None) => continue,
            (Some(position), Some(_)) => return Err(position.wrong("cannot go with a track")),
            (Some(position), None) => match position.list(|axis| axis.measure("m"))?[..] {
                [x, y] => Track(vec![(VirtualTime::ZERO, [x, y, 0.0])]),
                [x, y, z] => Track(vec![(VirtualTime::ZERO, [x, y, z])]),
                _ => return Err(position.wrong("must be [x, y] or [x, y, z], in metres")),
            },
            (None, Some(first)) => {
                // The nodes of a group take consecutive tracks.
                let number = first.integer(0..=1_000_000_000)? + node.index - 1;
                let is_taken = owners.insert(number, id).is_some();
                let cause = || match numbers.first().zip(numbers.last()) {
                    None => format!("track {number} needs a mobility file in [wireless]"),
                    Some(_) if is_taken => format!("two nodes have track {number}"),
                    Some((least, most)) => format!(
                        "the mobility file has no track {number}; its tracks go from {least} to {most}"
                    ),
                };
                movement
                    .tracks
                    .remove(&number)
                    .ok_or_else(|| first.mistake(cause()))?
            }
        };
        wireless.tracks.insert(id, track);
    }
    let owned = |((from, to), steps)| Some(((*owners.get(&from)?, *owners.get(&to)?), steps));
    wireless.path_loss = movement.path_loss.into_iter().filter_map(owned).collect();
    Ok(())
}
