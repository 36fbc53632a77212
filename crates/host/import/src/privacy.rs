//! Which files and which variables are private.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

const OTHERS_MAY_READ: u32 = 0o004;
/// These mark a secret anywhere in a name.
const MARKS: [&str; 6] = [
    "PASSWORD",
    "PASSWD",
    "PASSPHRASE",
    "SECRET",
    "TOKEN",
    "CREDENTIAL",
];
/// These do so only at the end of a word: in `API_KEY` and `APIKEY`, but not in `KEYBOARD`.
const ENDINGS: [&str; 6] = ["KEY", "KEYS", "PASS", "PW", "PWD", "SALT"];

pub fn is_private_file(file: &Path) -> bool {
    let metadata = file.metadata();
    metadata.is_ok_and(|metadata| metadata.permissions().mode() & OTHERS_MAY_READ == 0)
}

pub fn names_a_secret(name: &str) -> bool {
    let name = name.to_ascii_uppercase();
    let mut words = name.split(|c: char| !c.is_ascii_alphabetic());
    MARKS.iter().any(|mark| name.contains(mark))
        || words.any(|word| ENDINGS.iter().any(|ending| word.ends_with(ending)))
}
