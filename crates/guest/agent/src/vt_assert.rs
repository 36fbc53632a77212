//! `vt-assert`: reports an assertion from a script, and does the JSON's quoting.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::process::ExitCode;

use anyhow::Result;
use serde_json::json;
use vtsim_plan::FALLBACK_PROGRAM_DIR;
use vtsim_protocol::agent::ReportFile;
use vtsim_protocol::modules::MODPROBE;

use crate::reports;

pub const NAME: &str = "vt-assert";
const USAGE: &str = "usage: vt-assert always|sometimes NAME true|false [DETAILS]";

/// It is the agent under another name, as `modprobe` is.
pub fn install() -> Result<()> {
    Ok(symlink(MODPROBE, format!("{FALLBACK_PROGRAM_DIR}/{NAME}"))?)
}

/// A wrong call is reported too, as a line that cannot be read: it may hide a failure.
pub fn main(arguments: &[String]) -> Result<ExitCode> {
    let words = Vec::from_iter(arguments.iter().map(String::as_str));
    let (line, status) = match words[..] {
        ["-h" | "--help"] | [] => {
            eprintln!("{USAGE}");
            return Ok(ExitCode::from(2));
        }
        [
            kind @ ("always" | "sometimes"),
            name,
            condition @ ("true" | "false"),
            ref details @ ..,
        ] => {
            let details = (!details.is_empty()).then(|| details.join(" "));
            let line = json!({kind: name, "condition": condition == "true", "details": details});
            (line.to_string(), ExitCode::SUCCESS)
        }
        [kind, ..] => {
            eprintln!("{USAGE}");
            let line = json!({kind: words.get(1), "wrong call of vt-assert": words});
            (line.to_string(), ExitCode::from(2))
        }
    };
    let path = reports::path(ReportFile::Assertions);
    let mut file = File::options().append(true).open(path)?;
    file.write_all(format!("{line}\n").as_bytes())?;
    Ok(status)
}
