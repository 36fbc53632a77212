//! Reads a text file as people have it: plain or compressed; UTF-8, UTF-16 or Latin-1; with any
//! line ending.

use std::io::ErrorKind;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::compression::{open, read_bounded};

/// After decompression.
const MAX_MIB: u64 = 64;

pub fn read_text(path: &Path) -> Result<String, String> {
    let bytes = open(path)
        .and_then(|content| read_bounded(content, MAX_MIB))
        .map_err(|error| match error.kind() {
            ErrorKind::FileTooLarge => error.to_string(),
            _ => format!("cannot read it: {error}"),
        })?;
    decode(&bytes)
}

/// What [`read_text`] makes of a file's content.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let guess: &'static Encoding = match bytes {
        [0, 1..=u8::MAX, ..] => UTF_16BE,
        [1..=u8::MAX, 0, ..] => UTF_16LE,
        _ if str::from_utf8(bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    };
    // A byte order mark overrides the guess.
    let (text, encoding, is_damaged) = guess.decode(bytes);
    if is_damaged {
        return Err(format!("it is not valid {} text", encoding.name()));
    }
    if text.contains('\0') {
        return Err("it has NUL characters; save it as plain text, in UTF-8".into());
    }
    // Tools may add a second byte order mark, and DOS ended a file with Ctrl-Z.
    let text = text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
