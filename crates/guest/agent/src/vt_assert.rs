//! `vt-assert` and `vt-warn`: they report an assertion or a warning from a script, and do the JSON's quoting.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::process::ExitCode;

use anyhow::Result;
use serde_json::json;
use vtsim_plan::{FALLBACK_PROGRAM_DIR, WARN};
use vtsim_protocol::agent::ReportFile;
use vtsim_protocol::modules::MODPROBE;

use crate::reports;

pub const NAME: &str = "vt-assert";
const USAGE: &str = "usage: vt-assert always|sometimes NAME true|false [DETAILS]";

/// They are the agent under other names, as `modprobe` is.
pub fn install() {
    for name in [NAME, WARN] {
        // A user's root may have a program of that name there.
        symlink(MODPROBE, format!("{FALLBACK_PROGRAM_DIR}/{name}")).ok();
    }
}

pub fn warn(words: &[String]) -> Result<()> {
    report(&json!({"vt-warn": words.join(" ")}).to_string())
}

fn report(line: &str) -> Result<()> {
    let path = reports::path(ReportFile::Assertions);
    let mut file = File::options().append(true).open(path)?;
    Ok(file.write_all(format!("{line}\n").as_bytes())?)
}

pub fn main(arguments: &[String]) -> Result<ExitCode> {
    let words = Vec::from_iter(arguments.iter().map(String::as_str));
    if matches!(words[..], ["-h" | "--help"] | []) {
        eprintln!("{USAGE}");
        return Ok(ExitCode::from(2));
    }
    let (line, status) = match line_for(&words) {
        Ok(line) => (line, ExitCode::SUCCESS),
        Err(line) => {
            eprintln!("{USAGE}");
            (line, ExitCode::from(2))
        }
    };
    report(&line)?;
    Ok(status)
}

/// A wrong call is reported too, as a line that cannot be read: it may hide a failure.
fn line_for(words: &[&str]) -> Result<String, String> {
    match *words {
        [
            kind @ ("always" | "sometimes"),
            name,
            condition @ ("true" | "false"),
            ref details @ ..,
        ] => {
            let details = (!details.is_empty()).then(|| details.join(" "));
            let line = json!({kind: name, "condition": condition == "true", "details": details});
            Ok(line.to_string())
        }
        _ => {
            let kind = words.first().copied().unwrap_or_default();
            Err(json!({kind: words.get(1), "wrong call of vt-assert": words}).to_string())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_assertion_is_one_line_of_json_whatever_its_words_hold() {
        assert_eq!(
            line_for(&["always", "a \"b\"", "false", "two\nlines", "\\"]).unwrap(),
            r#"{"always":"a \"b\"","condition":false,"details":"two\nlines \\"}"#
        );
        assert_eq!(
            line_for(&["sometimes", "a", "true"]).unwrap(),
            r#"{"sometimes":"a","condition":true,"details":null}"#
        );
    }

    #[test]
    fn a_wrong_call_leaves_a_line_with_no_condition() {
        assert_eq!(
            line_for(&["always", "a", "0"]).unwrap_err(),
            r#"{"always":"a","wrong call of vt-assert":["always","a","0"]}"#
        );
        for words in [&["always"][..], &["always", "a"], &["never", "a", "true"]] {
            assert!(
                !line_for(words).unwrap_err().contains("condition"),
                "{words:?}"
            );
        }
    }
}
