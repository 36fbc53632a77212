//! Messages for the user, on stderr.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;

const TAIL_BYTES: u64 = 8192;
const TAIL_LINES: usize = 30;

/// Text from a node or a file must not steer the terminal.
pub fn printable(text: impl Display) -> String {
    text.to_string()
        .replace(|c: char| c.is_control() && !"\n\t".contains(c), "")
}

/// Unlike `eprintln!`, it survives a closed pipe and a full disk.
pub fn tell(text: impl Display) {
    writeln!(io::stderr(), "{}", printable(text)).ok();
}

/// The last few kilobytes of a log.
pub fn end_of(log: &Path) -> String {
    let read = || -> io::Result<Vec<u8>> {
        let (mut file, mut bytes) = (File::open(log)?, Vec::new());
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
