//! How a warning quotes a text.

use vtsim_report::chart::shortened;

/// A warning shows this much of a command, a line of output or a program's name.
const MAX_QUOTED_CHARS: usize = 200;

/// The start of a text from a node or a scenario, on one line.
pub fn quoted(text: &str) -> String {
    let start = shortened(text.trim(), MAX_QUOTED_CHARS);
    format!("`{}`", start.replace(char::is_control, " "))
}
