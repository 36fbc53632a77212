//! EMANE's event logs: `SECONDS nem:N pathloss nem:M,DB[,REVERSE] …` and `… location gps LAT,LON,…`.
//!
//! As in EMANE, a node jumps to each location, and a loss with no reverse holds both ways. Events
//! about antennas and attitude have no counterpart here and are skipped.

use vtsim_plan::VirtualTime;

use super::{Movement, check_limits, instant, within};
use crate::{Flaw, content_lines, number};

const METRES_PER_DEGREE: f64 = 111_195.0;
const SKIPPED: [&str; 4] = [
    "orientation",
    "velocity",
    "antennaprofile",
    "fadingselection",
];

pub fn read(text: &str) -> Result<Movement, Flaw> {
    let (mut movement, mut origin) = (Movement::default(), None);
    for (line, content) in content_lines(text) {
        parse(content, &mut movement, &mut origin).map_err(|cause| Flaw::new(line, cause))?;
        check_limits(line, movement.tracks.len(), movement.path_loss.len())?;
    }
    movement
        .path_loss
        .values_mut()
        .for_each(|steps| steps.sort_by_key(|(time, _)| *time));
    for track in movement.tracks.values_mut() {
        track.0.sort_by_key(|(time, _)| *time);
        let jumps = track
            .0
            .windows(2)
            .flat_map(|pair| [(pair[1].0, pair[0].1), pair[1]]);
        track.0 = track.0.first().copied().into_iter().chain(jumps).collect();
    }
    Ok(movement)
}

fn nem(word: &str, movement: &mut Movement) -> Result<u32, String> {
    let number = word
        .strip_prefix("nem:")
        .and_then(|number| number.parse().ok());
    let number = number.ok_or_else(|| format!("{word:?} is not of the form nem:N"))?;
    movement.tracks.entry(number).or_default();
    Ok(number)
}

/// `origin` is the first location in the file, from which metres are measured.
fn parse(line: &str, movement: &mut Movement, origin: &mut Option<[f64; 2]>) -> Result<(), String> {
    let tight = |text: &str, mark: &str| {
        text.split(mark)
            .map(str::trim)
            .collect::<Vec<_>>()
            .join(mark)
    };
    let line = tight(&tight(&line.to_lowercase(), ","), ":");
    let words: Vec<&str> = line.split_whitespace().collect();
    let [time, node, kind, ref rest @ ..] = words[..] else {
        return Err("expected `SECONDS nem:N pathloss nem:M,DB`".into());
    };
    let time = if time == "-inf" {
        VirtualTime::ZERO
    } else {
        instant(time)?
    };
    let node = nem(node, movement)?;
    match (kind, rest) {
        ("pathloss", [_, ..]) => rest
            .iter()
            .try_for_each(|entry| path_loss(entry, node, time, movement)),
        ("location", ["gps", place]) => {
            let [latitude, longitude, ..] = place.split(',').collect::<Vec<_>>()[..] else {
                return Err("a location is `gps LATITUDE,LONGITUDE,ALTITUDE`".into());
            };
            let (latitude, longitude) = (within(90.0, latitude)?, within(360.0, longitude)?);
            let [north, east] = *origin.get_or_insert([latitude, longitude]);
            let position = [
                (longitude - east) * north.to_radians().cos(),
                latitude - north,
            ]
            .map(|degrees| degrees * METRES_PER_DEGREE);
            movement
                .tracks
                .entry(node)
                .or_default()
                .0
                .push((time, position));
            Ok(())
        }
        _ if SKIPPED.contains(&kind) => Ok(()),
        _ => Err(format!(
            "cannot use this {kind} event; expected `pathloss nem:M,DB` or \
             `location gps LATITUDE,LONGITUDE,ALTITUDE`"
        )),
    }
}

fn path_loss(
    entry: &str,
    from: u32,
    time: VirtualTime,
    movement: &mut Movement,
) -> Result<(), String> {
    let (to, there, back) = match entry.split(',').collect::<Vec<_>>()[..] {
        [to, both] => (to, both, both),
        [to, there, back] => (to, there, back),
        _ => {
            return Err(format!(
                "{entry:?} is not of the form nem:M,DB or nem:M,DB,REVERSE"
            ));
        }
    };
    let to = nem(to, movement)?;
    for (pair, loss) in [((from, to), there), ((to, from), back)] {
        movement
            .path_loss
            .entry(pair)
            .or_default()
            .push((time, number(loss)?));
    }
    Ok(())
}
