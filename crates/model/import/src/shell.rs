//! Words for a node's `/bin/sh`.

use crate::place::Result;
use crate::yaml::{Content, Value};

pub use shell_words::{join, quote};

/// Where every node has BusyBox's commands, whatever its image has.
pub const BIN: &str = "/.vtsim/bin";

/// A list is the words themselves. Text is split at spaces, with quotes but no other shell syntax.
pub fn words(value: &Value) -> Result<Vec<String>> {
    let Content::Text(text) = &value.content else {
        let word = |item: &Value| match item.is_null() {
            true => Ok(String::new()),
            false => item.text().map(String::from),
        };
        return value.items().iter().map(word).collect();
    };
    // The crate takes `#` for the start of a comment, and Docker does not. No input has a NUL.
    let words = shell_words::split(&text.replace('#', "\0"));
    let words = words.map_err(|_| value.wrong("has a quote that is never closed"))?;
    Ok(words.iter().map(|word| word.replace('\0', "#")).collect())
}

/// Commands that make the file `path`, and its folder.
pub fn write_file(path: &str, content: &str) -> String {
    let write = format!("printf %s {} >{}", quote(content), quote(path));
    match path.rsplit_once('/') {
        Some((folder, _)) if !folder.is_empty() => {
            format!("{BIN}/mkdir -p -- {}\n{write}", quote(folder))
        }
        _ => write,
    }
}
