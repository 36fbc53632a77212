//! The forms that all warnings share.

use vtsim_plan::Node;
use vtsim_report::chart::shortened;

/// A warning shows this much of a command, a line of output or a program's name.
const MOST_QUOTED_CHARS: usize = 200;

pub fn about(node: &Node, text: &str) -> String {
    format!("{}: warning: {text}", node.name)
}

/// The start of a text from a node or a scenario, on one line.
pub fn quoted(text: &str) -> String {
    let start = shortened(text.trim(), MOST_QUOTED_CHARS);
    format!("`{}`", start.replace(char::is_control, " "))
}
