//! `setup` and `doctor`.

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
