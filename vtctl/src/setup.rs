//! `setup`, `doctor` and `init`.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use vtsim_rig::Rig;

use crate::exit::{Exit, Status, catch_interrupts, say};

pub fn build() -> Result<(), Exit> {
    let rig = Rig::build(&catch_interrupts()?)?;
    say(format!(
        "The rig is built.\nXen:   {}\nLinux: {}",
        rig.xen.display(),
        rig.kernel.display()
    ));
    Ok(())
}

pub fn doctor() -> Result<(), Exit> {
    let mut result = Ok(());
    for finding in vtsim_rig::doctor() {
        match finding.problem {
            None => {
                say(format!("ok       {}", finding.subject));
            }
            Some(problem) => {
                say(format!(
                    "PROBLEM  {}: {}\n         fix: {}",
                    finding.subject, problem.cause, problem.fix
                ));
                result = Err(Exit::silent(Status::Failed));
            }
        }
    }
    result
}

pub fn init(file: &Path) -> Result<(), Exit> {
    let written =
        File::create_new(file).and_then(|mut file| file.write_all(include_bytes!("starter.toml")));
    written.map_err(|error| {
        Exit::new(
            Status::BadInput,
            format!("cannot create {}: {error}", file.display()),
        )
    })?;
    say(format!("wrote {}", file.display()));
    Ok(())
}
