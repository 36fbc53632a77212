//! Messages for the user, on stderr.

use std::fmt::Display;
use std::io::{self, Write};

use vtsim_rig::logs::printable;

/// Prints a line without its control characters. Unlike `eprintln!`, it survives a closed pipe and
/// a full disk.
pub fn tell(text: impl Display) {
    writeln!(io::stderr(), "{}", printable(text)).ok();
}
