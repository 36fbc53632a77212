//! Reads the ends of logs, to be quoted in errors and warnings.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

const TAIL_BYTES: u64 = 8192;
const TAIL_LINES: usize = 30;

/// Removes control characters, so that text from a node or a file cannot steer a terminal.
pub fn printable(text: impl Display) -> String {
    text.to_string()
        .replace(|c: char| c.is_control() && !"\n\t".contains(c), "")
}

/// The last few kilobytes of a log.
pub fn end_of(log: &Path) -> String {
    let read = || -> io::Result<Vec<u8>> {
        let mut file = File::open(log)?;
        let mut bytes = Vec::new();
        file.seek(SeekFrom::Start(
            file.metadata()?.len().saturating_sub(TAIL_BYTES),
        ))?;
        file.read_to_end(&mut bytes).map(|_| bytes)
    };
    String::from_utf8_lossy(&read().unwrap_or_default()).into()
}

/// The last lines of a log.
pub fn tail(log: &Path) -> String {
    let text = printable(end_of(log));
    let lines: Vec<&str> = text.lines().collect();
    lines[lines.len().saturating_sub(TAIL_LINES)..].join("\n")
}
