//! Reads text as people save it: plain or compressed; UTF-8, UTF-16 or Latin-1; with any line ending.

use std::io::{self, ErrorKind, Read};

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::compression::{ACCEPTED_COMPRESSIONS, read_decompressed};

/// The limit of a scenario, and of each file that it names, after decompression.
pub const MAX_TEXT_MIB: u64 = 64;

/// `opened` is the result of opening the file, so that a failure to open is worded as one to read.
pub fn read_text(opened: io::Result<impl Read>, max_mib: u64) -> Result<String, String> {
    let bytes = opened.and_then(|file| read_decompressed(file, max_mib));
    let bytes = bytes.map_err(|error| match error.kind() {
        ErrorKind::FileTooLarge => error.to_string(),
        _ => format!("cannot read it: {error}"),
    })?;
    // A byte order mark overrides this choice.
    let encoding = match bytes[..] {
        [0, 1..=u8::MAX, ..] => UTF_16BE,
        [1..=u8::MAX, 0, ..] => UTF_16LE,
        _ if str::from_utf8(&bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    };
    let (text, _, is_malformed) = encoding.decode(&bytes);
    if is_malformed || text.contains('\0') {
        return Err(format!(
            "it has NUL or invalid characters; it must be UTF-8, UTF-16 or Latin-1 text, {ACCEPTED_COMPRESSIONS}"
        ));
    }
    // Tools may add a second byte order mark, and DOS ended a file with Ctrl-Z.
    let text = text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
