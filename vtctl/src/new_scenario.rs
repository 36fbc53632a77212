//! `init` and `import`, which write a new scenario.

use std::env;
use std::fs::File;
use std::io::Write;
use std::path::Path;

use vtsim_import::Variables;
use vtsim_runner::tell;

use crate::exit::{Exit, Status, say};

pub fn init(file: &Path) -> Result<(), Exit> {
    write_new(file, include_str!("starter.toml"))
}

pub fn import(file: &Path, out: Option<&Path>) -> Result<(), Exit> {
    // What goes to standard output is taken to land in the current folder.
    let scenario_file = out.unwrap_or(Path::new("scenario.toml"));
    let folder = scenario_file.parent().unwrap_or(Path::new(""));
    let import = vtsim_import::import(file, folder, &environment()).map_err(|error| Exit {
        status: Status::BadInput,
        message: Some(error.to_string()),
    })?;
    match out {
        Some(out) => write_new(out, &import.scenario)?,
        None => {
            say(import.scenario.trim_end());
        }
    }
    for note in &import.notes {
        tell(note);
    }
    match vtsim_scenario::parse(&import.scenario, scenario_file) {
        Ok(_) => Ok(()),
        Err(error) => {
            let line = error.line.map(|line| format!(" at line {line}"));
            let message = format!(
                "the scenario needs an edit{}: {}",
                line.unwrap_or_default(),
                error.cause
            );
            Err(Exit::new(
                Status::BadInput,
                format!("{}: {message}", file.display()),
            ))
        }
    }
}

fn write_new(file: &Path, text: &str) -> Result<(), Exit> {
    let written = File::create_new(file).and_then(|mut file| file.write_all(text.as_bytes()));
    written.map_err(|error| {
        Exit::new(
            Status::BadInput,
            format!("cannot create {}: {error}", file.display()),
        )
    })?;
    say(format!("wrote {}", file.display()));
    Ok(())
}

/// Without the variables that are not text, which a scenario could not hold.
fn environment() -> Variables {
    let variables = env::vars_os();
    variables
        .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()))
        .collect()
}
