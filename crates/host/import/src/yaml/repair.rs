//! Rewrites two things that Compose and containerlab take, and YAML 1.2 does not: a comment with
//! no space before it, as in `"a"# note`, and a lone dash in brackets, as in `[tar, -f, -]`.

use std::rc::Rc;

use granit_parser::{ErrorKind, Parser, ScanError};

use crate::input::{Input, MAX_VALUES};
use crate::place::{Place, Result, Source};

/// A value has at most two, so the reader refuses a file with more.
const MAX_EVENTS: usize = 2 * MAX_VALUES;

/// Every line keeps its number. Any other mistake is left for the reader to name.
pub fn repair(text: &str, source: &Rc<Source>, input: &Input) -> Result<String> {
    let mut text = text.to_owned();
    // Only the parser knows what is inside quotes, and it cannot go on after an error.
    while let Some(error) = first_error(&text) {
        match (error.kind(), error.marker().byte_offset()) {
            (ErrorKind::CommentNotSeparated, Some(at)) => text.insert(at, ' '),
            (ErrorKind::PlainScalarStartsWithDashFlowIndicator, Some(at)) => {
                text.replace_range(at..=at, "'-'");
            }
            _ => break,
        }
        input.spend(0, text.len(), &Place::new(source, error.marker().line()))?;
    }
    Ok(text)
}

fn first_error(text: &str) -> Option<ScanError> {
    let mut events = Parser::new_from_str(text).take(MAX_EVENTS);
    events.find_map(std::result::Result::err)
}
