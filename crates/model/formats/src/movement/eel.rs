//! EMANE's event logs: `SECONDS nem:N pathloss nem:M,DB[,REVERSE] …` and `… location gps LAT,LON,ALT`.
//!
//! As in EMANE, a node jumps to each location, and a loss with no reverse holds both ways. Other
//! events have no counterpart here. They are skipped, with a note if they matter in EMANE.

use vtsim_plan::VirtualTime;

use super::tracks::{Movement, check_limits};
use super::values::{instant, metres, within};
use crate::flaw::Flaw;
use crate::syntax::{content_lines, number};

const METRES_PER_DEGREE: f64 = 111_195.0;
const MAX_KINDS_NAMED: usize = 5;
const MAX_KIND_BYTES: usize = 32;

/// The events that were skipped and matter.
#[derive(Default)]
struct Skipped {
    /// The first few, each with its first line.
    kinds: Vec<(String, usize)>,
    events: usize,
}

impl Skipped {
    fn add(&mut self, kind: String, line: usize) {
        self.events += 1;
        if self.kinds.len() < MAX_KINDS_NAMED && self.kinds.iter().all(|(seen, _)| *seen != kind) {
            self.kinds.push((kind, line));
        }
    }

    fn list(&self) -> Option<String> {
        let kinds = self.kinds.iter();
        let kinds: Vec<_> = kinds
            .map(|(kind, line)| format!("{kind} from line {line}"))
            .collect();
        (self.events > 0).then(|| format!("{} of its events ({})", self.events, kinds.join(", ")))
    }
}

pub fn read(text: &str) -> Result<Movement, Flaw> {
    let (mut movement, mut origin) = (Movement::default(), None);
    let mut skipped = Skipped::default();
    for (line, content) in content_lines(text) {
        let unused = parse(content, &mut movement, &mut origin);
        if let Some(kind) = unused.map_err(|cause| Flaw::new(line, cause))? {
            skipped.add(kind, line);
        }
        check_limits(line, movement.tracks.len(), movement.path_loss.len())?;
    }
    if origin.is_none() && movement.path_loss.is_empty() {
        let others = skipped
            .list()
            .map(|list| format!(", and {list} cannot be used"));
        let others = others.unwrap_or_default();
        return Err(Flaw::new(
            1,
            format!("it has no pathloss or location event{others}"),
        ));
    }
    movement.notes.extend(skipped.list().map(|list| {
        format!(
            "{list} had to be skipped, since only pathloss and location are modelled; \
             set latency, jitter, loss and bandwidth in [wireless] or an [[event]] instead"
        )
    }));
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

/// `origin` is the first location in the file, from which x and y are measured. Returns the kind of
/// an event that is skipped and matters.
fn parse(
    line: &str,
    movement: &mut Movement,
    origin: &mut Option<[f64; 2]>,
) -> Result<Option<String>, String> {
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
        ("pathloss", [_, ..]) => {
            for entry in rest {
                path_loss(entry, node, time, movement)?;
            }
            Ok(None)
        }
        ("location", ["gps", place]) => {
            let [latitude, longitude, ref rest @ ..] = place.split(',').collect::<Vec<_>>()[..]
            else {
                return Err("a location is `gps LATITUDE,LONGITUDE,ALTITUDE`".into());
            };
            let (latitude, longitude) = (within(90.0, latitude)?, within(360.0, longitude)?);
            let [north, east] = *origin.get_or_insert([latitude, longitude]);
            let [x, y] = [
                (longitude - east) * north.to_radians().cos(),
                latitude - north,
            ]
            .map(|degrees| degrees * METRES_PER_DEGREE);
            // As in EMANE, a missing altitude is 0, and `msl` or `agl` after it changes nothing.
            let altitude = rest.first().map_or(Ok(0.0), |word| metres(word))?;
            movement
                .tracks
                .entry(node)
                .or_default()
                .0
                .push((time, [x, y, altitude]));
            Ok(None)
        }
        // Neither moves a node, and attitude matters only to an antenna profile.
        ("orientation" | "velocity", _) => Ok(None),
        ("fadingselection", _) if rest.iter().all(|entry| entry.ends_with(",none")) => Ok(None),
        _ if is_other_kind(kind) => Ok(Some(kind.into())),
        _ => Err(format!(
            "cannot use this {kind:.MAX_KIND_BYTES$} event; expected `pathloss nem:M,DB` or \
             `location gps LATITUDE,LONGITUDE,ALTITUDE`"
        )),
    }
}

/// The format is open: a plugin may bring any keyword.
fn is_other_kind(word: &str) -> bool {
    !["pathloss", "location"].contains(&word)
        && word.len() <= MAX_KIND_BYTES
        && word
            .chars()
            .all(|c| c.is_ascii_alphabetic() || "_-".contains(c))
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
