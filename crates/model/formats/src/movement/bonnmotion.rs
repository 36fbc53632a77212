//! BonnMotion: a line for each node, from node 0, of `time x y` for each arrival. After a `#3D`
//! line each also has a height.

use vtsim_plan::Track;

use super::tracks::{Movement, check_limits};
use super::values::{instant, metres};
use crate::flaw::Flaw;
use crate::syntax::content_lines;

pub fn read(text: &str) -> Result<Movement, Flaw> {
    let fields = if text
        .lines()
        .any(|line| line.trim().eq_ignore_ascii_case("#3d"))
    {
        4
    } else {
        3
    };
    let mut movement = Movement::default();
    for (node, (line, content)) in (0..).zip(content_lines(text)) {
        movement.tracks.insert(
            node,
            track(content, fields).map_err(|cause| Flaw::new(line, cause))?,
        );
        check_limits(line, movement.tracks.len(), 0)?;
    }
    Ok(movement)
}

fn track(line: &str, fields: usize) -> Result<Track, String> {
    let words: Vec<&str> = line.split_whitespace().collect();
    if !words.len().is_multiple_of(fields) {
        let hint = match fields == 3 && words.len().is_multiple_of(4) {
            true => "; a file with heights begins with the line #3D",
            false => "",
        };
        return Err(format!(
            "a BonnMotion line has {fields} numbers for each point, and this has {} in all{hint}",
            words.len()
        ));
    }
    let point = |words: &[&str]| {
        let height = words.get(3).map_or(Ok(0.0), |word| metres(word))?;
        Ok((
            instant(words[0])?,
            [metres(words[1])?, metres(words[2])?, height],
        ))
    };
    let points: Vec<_> = words
        .chunks(fields)
        .map(point)
        .collect::<Result<_, String>>()?;
    if let Some(pair) = points.windows(2).find(|pair| pair[1].0 < pair[0].0) {
        return Err(format!(
            "the time goes back from {} to {}",
            pair[0].0, pair[1].0
        ));
    }
    Ok(Track(points))
}
