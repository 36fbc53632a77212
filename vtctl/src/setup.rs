//! `setup` and `doctor`.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;
use vtsim_rig::{Builder, Suite};
use vtsim_runner::BuildDisplay;

use crate::arguments::Arguments;
use crate::exit::{Exit, Status, say};
use crate::signals::catch_interrupts;

pub fn build(export: Option<&Path>, suite: Option<Suite>) -> Result<(), Exit> {
    let builder = Builder::new(catch_interrupts()?, &BuildDisplay);
    let parts = builder.parts()?;
    if let Some(prefix) = export {
        builder.export(&parts, prefix)?;
        if let Some(suite) = suite {
            builder.export_for_host(suite, &prefix.join("lib/vtsim/host"))?;
        }
        write_manuals(&prefix.join("share")).map_err(|error| {
            Exit::new(
                Status::RigFailed,
                format!("cannot write the manuals: {error}"),
            )
        })?;
    }
    say(format!(
        "The rig is built.\nXen:   {}\nLinux: {}\nQEMU:  {}\nFrom:  {}\nId:    {}",
        parts.xen.display(),
        parts.kernel.display(),
        parts.qemu.display(),
        parts.versions.display(),
        parts.id()?
    ));
    Ok(())
}

fn write_manuals(share: &Path) -> io::Result<()> {
    fs::create_dir_all(share.join("man/man1"))?;
    clap_mangen::generate_to(Arguments::command(), share.join("man/man1"))?;
    for (shell, folder, name) in [
        (Shell::Bash, "bash-completion/completions", "vtctl"),
        (Shell::Fish, "fish/vendor_completions.d", "vtctl.fish"),
        (Shell::Zsh, "zsh/vendor-completions", "_vtctl"),
    ] {
        fs::create_dir_all(share.join(folder))?;
        clap_complete::generate(
            shell,
            &mut Arguments::command(),
            "vtctl",
            &mut File::create(share.join(folder).join(name))?,
        );
    }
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
