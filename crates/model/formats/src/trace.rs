//! Mahimahi's traces: each line is a millisecond at which 1,500 bytes may leave.

use crate::flaw::Flaw;
use crate::syntax::content_lines;

const WANTED: &str = "a Mahimahi trace is wanted, in which each line is one millisecond at which \
    1,500 bytes may leave: the three lines 1, 2 and 3 mean 12 Mbit/s";

pub fn read_trace(text: &str) -> Result<Vec<u32>, Flaw> {
    let (mut millis, mut last_line) = (Vec::new(), 1);
    for (line, word) in content_lines(text) {
        let shown = || word.chars().take(40).collect::<String>();
        let time: u32 = word.parse().map_err(|_| {
            Flaw::new(
                line,
                format!(
                    "{:?} is not a whole number of milliseconds; {WANTED}",
                    shown()
                ),
            )
        })?;
        if let Some(before) = millis.last().filter(|&&before| before > time) {
            return Err(Flaw::new(
                line,
                format!("{time} comes after {before}; the times must not go back; {WANTED}"),
            ));
        }
        millis.push(time);
        last_line = line;
    }
    match millis.last() {
        Some(1..) => Ok(millis),
        None => Err(Flaw::new(1, format!("it has no times; {WANTED}"))),
        Some(0) => Err(Flaw::new(
            last_line,
            "a trace must end after 0 ms, because it repeats from there",
        )),
    }
}
