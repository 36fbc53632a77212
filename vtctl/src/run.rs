//! `run` and `report`.

use std::fs;
use std::path::{Path, PathBuf};

use vtsim_plan::{Plan, Policy};
use vtsim_report::ReportError;
use vtsim_rig::Dom0Extras;
use vtsim_runner::{Machine, Options, Outcome};

use crate::arguments::{RigKind, Run, Scheduler};
use crate::check::load;
use crate::exit::{Exit, Status, catch_interrupts, say};

fn default_folder(file: &Path) -> PathBuf {
    let mut name = file.file_stem().unwrap_or_default().to_owned();
    name.push(".out");
    name.into()
}

/// The error is what does not work there.
fn check_for_ordinary_time(plan: &Plan, arguments: &Run) -> Result<(), String> {
    if let Some(node) = plan.node_that_needs_virtual_time() {
        return Err(format!("dilating or restarting {}", node.name));
    }
    if plan.policy != Policy::Exact {
        eprintln!(
            "{}: note: the policy applies only to --scheduler nsx",
            arguments.file.display()
        );
    }
    match arguments {
        Run { paused: true, .. } => Err("--paused".into()),
        Run {
            rig: RigKind::Host, ..
        } => Err("--rig host".into()),
        _ => Ok(()),
    }
}

pub fn run(arguments: &Run) -> Result<(), Exit> {
    let mut plan = load(&arguments.file)?;
    plan.seed = arguments.seed.unwrap_or(plan.seed);
    plan.scheduler = match arguments.scheduler {
        Scheduler::Nsx => vtsim_plan::Scheduler::Nsx,
        Scheduler::Credit => vtsim_plan::Scheduler::Credit,
        Scheduler::Credit2 => vtsim_plan::Scheduler::Credit2,
    };
    if !plan.keeps_virtual_time() {
        check_for_ordinary_time(&plan, arguments).map_err(|what| {
            Exit::new(
                Status::BadInput,
                format!("{what} needs virtual time, and this run is in ordinary time"),
            )
        })?;
    }
    let read_script = |path: &PathBuf| {
        fs::read_to_string(path).map_err(|error| {
            Exit::new(
                Status::BadInput,
                format!("cannot read {}: {error}", path.display()),
            )
        })
    };
    let kind = match arguments.rig {
        RigKind::Exact => vtsim_runner::RigKind::Exact,
        RigKind::Host
            if arguments.cpus != 1
                || arguments.dom0_script.is_some()
                || !arguments.dom0_program.is_empty() =>
        {
            return Err(Exit::new(
                Status::BadInput,
                "--cpus and the --dom0 flags are for QEMU, not for --rig host",
            ));
        }
        RigKind::Host => vtsim_runner::RigKind::Host,
        RigKind::Fast => vtsim_runner::RigKind::Fast,
    };
    let options = Options {
        machine: Machine {
            kind,
            cpus: arguments.cpus,
        },
        log_frames: arguments.frames || arguments.verify,
        out: arguments
            .out
            .clone()
            .unwrap_or_else(|| default_folder(&arguments.file)),
        capture: arguments.pcap,
        paused: arguments.paused,
        quiet: arguments.quiet,
        dom0: Dom0Extras {
            script: arguments
                .dom0_script
                .as_ref()
                .map(read_script)
                .transpose()?,
            programs: arguments.dom0_program.clone(),
        },
        interrupted: catch_interrupts()?,
    };
    let summary = vtsim_runner::run(&plan, &options)?;
    say(format!("{summary}\nresults: {}", options.out.display()));
    if arguments.verify && matches!(summary.outcome, Outcome::Passed | Outcome::Failed) {
        eprintln!("vtctl: running it again");
        if let Some(difference) = vtsim_runner::verify(&plan, &options)? {
            return Err(Exit::new(
                Status::Failed,
                format!("the runs differ first at {difference}"),
            ));
        }
        say("verified: a second run was identical");
    }
    match summary.outcome {
        Outcome::Passed => Ok(()),
        Outcome::Failed => Err(Exit::silent(Status::Failed)),
        Outcome::Interrupted => Err(Exit::silent(Status::Interrupted)),
        Outcome::Error => Err(Exit::new(
            Status::RigFailed,
            summary.error.unwrap_or_default(),
        )),
    }
}

pub fn report(folder: &Path) -> Result<(), Exit> {
    let page = vtsim_report::write(folder).map_err(|error| match error {
        ReportError::Unreadable { .. } => Exit::new(Status::BadInput, error),
        _ => Exit::new(Status::RigFailed, error),
    })?;
    say(format!("wrote {}", page.display()));
    Ok(())
}
