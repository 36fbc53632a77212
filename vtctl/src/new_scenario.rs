//! `init` and `import`, which write a new scenario.

use std::env;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use vtsim_import::Variables;
use vtsim_recorder::tell;

use crate::exit::{Exit, Status, say};

/// Modes of new files, before the umask.
const PUBLIC: u32 = 0o666;
const PRIVATE: u32 = 0o600;

struct NewFile<'a> {
    path: &'a Path,
    text: &'a str,
    mode: u32,
}

pub fn init(file: &Path) -> Result<(), Exit> {
    let starter = NewFile {
        path: file,
        text: include_str!("starter.toml"),
        mode: PUBLIC,
    };
    create_all(&[starter])?;
    say(format!("wrote {}", file.display()));
    Ok(())
}

pub fn import(file: &Path, out: Option<&Path>) -> Result<(), Exit> {
    // What goes to standard output is taken to land in the current folder.
    let scenario_file = out.unwrap_or(Path::new("scenario.toml"));
    let import =
        vtsim_import::import(file, scenario_file, &environment()).map_err(|error| Exit {
            status: Status::BadInput,
            message: Some(error.to_string()),
        })?;
    let mode = if import.is_private { PRIVATE } else { PUBLIC };
    let scenario = out.map(|path| NewFile {
        path,
        text: &import.scenario,
        mode,
    });
    let env_files = import.env_files.iter().map(|file| NewFile {
        path: &file.path,
        text: &file.text,
        mode: PRIVATE,
    });
    let graph = import.graph.iter().map(|file| NewFile {
        path: &file.path,
        text: &file.text,
        mode,
    });
    let files: Vec<NewFile> = scenario.into_iter().chain(env_files).chain(graph).collect();
    create_all(&files)?;
    if out.is_none() {
        say(import.scenario.trim_end());
    }
    for file in &files {
        let message = format!("wrote {}", file.path.display());
        if out.is_some() {
            say(message);
        } else {
            tell(message);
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

/// Creates all of the files or none, and overwrites nothing.
fn create_all(files: &[NewFile]) -> Result<(), Exit> {
    let mut created = Vec::new();
    for file in files {
        if let Err(error) = create(file, &mut created) {
            for path in created {
                fs::remove_file(path).ok();
            }
            let message = format!("cannot create {}: {error}", file.path.display());
            return Err(Exit::new(Status::BadInput, message));
        }
    }
    Ok(())
}

fn create<'a>(file: &NewFile<'a>, created: &mut Vec<&'a Path>) -> io::Result<()> {
    let mut options = File::options();
    options.write(true).create_new(true).mode(file.mode);
    let mut opened = options.open(file.path)?;
    created.push(file.path);
    opened.write_all(file.text.as_bytes())
}

/// Without the variables that are not text, which a scenario could not hold.
fn environment() -> Variables {
    let variables = env::vars_os();
    variables
        .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()))
        .collect()
}
