//! `run` and `check`.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use vtsim_plan::{Network, Plan};
use vtsim_rig::Dom0Extras;
use vtsim_runner::{Machine, Options, Outcome};

use crate::arguments::{RigKind, Run};
use crate::exit::{Exit, Status, catch_interrupts, say};

fn load(file: &Path) -> Result<Plan, Exit> {
    let plan = vtsim_scenario::load(file)?;
    vtsim_rig::check_programs(&plan)
        .map_err(|error| Exit::new(Status::BadInput, format!("{}: {error}", file.display())))?;
    Ok(plan)
}

fn default_folder(file: &Path) -> PathBuf {
    let mut name = file.file_stem().unwrap_or_default().to_owned();
    name.push(".out");
    name.into()
}

pub fn run(arguments: &Run) -> Result<(), Exit> {
    let mut plan = load(&arguments.file)?;
    plan.seed = arguments.seed.unwrap_or(plan.seed);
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

pub fn check(file: &Path, as_json: bool) -> Result<(), Exit> {
    let plan = load(file)?;
    if as_json {
        say(format!("{:#}", describe(&plan)));
        return Ok(());
    }
    let network = match &plan.network {
        Network::Mesh { latency } => format!("every pair {latency} apart"),
        Network::Links(links) => format!("links: {}", links.len()),
    };
    say(format!(
        "{} is valid; nodes: {}; {network}; stop: {}",
        file.display(),
        plan.nodes.len(),
        plan.stop
    ));
    Ok(())
}

fn describe(plan: &Plan) -> Value {
    let nodes = plan.nodes_with_ids().map(|(id, node)| {
        json!({
            "name": node.name,
            "ipv4": id.ipv4(),
            "ipv6": id.ipv6(),
            "mac": id.mac().to_string(),
            "memory_mib": node.memory_mib,
            "vcpus": node.vcpus,
            "start_ns": node.start,
            "run": node.run,
            "services": node.services,
        })
    });
    let links = match &plan.network {
        Network::Mesh { .. } => &[][..],
        Network::Links(links) => links,
    };
    let links = links.iter().map(|link| {
        json!({"between": link.between.map(|id| &plan.node(id).name), "latency_ns": link.latency})
    });
    json!({
        "seed": plan.seed,
        "stop_ns": plan.stop,
        "nodes": nodes.collect::<Value>(),
        "links": links.collect::<Value>(),
    })
}
