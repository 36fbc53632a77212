//! `run`, `emulate` and `report`.

use std::fs;
use std::path::{Path, PathBuf};

use vtsim_chaos::{add_faults, draw};
use vtsim_plan::{Capturing, NodeId, Plan, Policy, Scenario, Span, VirtualTime};
use vtsim_protocol::daemon;
use vtsim_recorder::{Record, tell};
use vtsim_report::ReportError;
use vtsim_results::Outcome;
use vtsim_runner::{Machine, Options, place_under_mpirun};
use vtsim_scenario::Source;
use vtsim_software::Dom0Extras;

use crate::arguments::{Common, Datapath, MAX_SNAPLEN, RigKind, Run, Scheduler};
use crate::check::{EXACT, load, tell_notes};
use crate::exit::{Exit, Status, say};
use crate::jobs;
use crate::signals::{catch_interrupts, catch_those_of_the_user};

/// The scenario's name with this ending, in the current folder.
pub fn default_folder(file: &Path, ending: &str) -> PathBuf {
    let mut name = file.file_stem().unwrap_or_default().to_owned();
    name.push(ending);
    name.into()
}

fn capturing(common: &Common, scenario: &Scenario) -> Result<Capturing, String> {
    let network = &scenario.network;
    let all = || (0..).map(NodeId).take(network.nodes);
    let mut nodes = Vec::from_iter(all().filter(|_| common.pcap && common.pcap_only.is_empty()));
    for name in &common.pcap_only {
        let node = network
            .named(name)
            .iter()
            .filter_map(|&it| network.node_at(it));
        let groups = scenario
            .groups
            .iter()
            .filter(|it| it.name.eq_ignore_ascii_case(name));
        let before = nodes.len();
        nodes.extend(node.chain(groups.flat_map(|group| group.members.iter().copied())));
        if nodes.len() == before {
            let names = all().map(|id| network.name(id.into()));
            return Err(format!(
                "--pcap-only: there is no node {name:?}{}",
                vtsim_plan::suggestion(name, names)
            ));
        }
    }
    Ok(Capturing {
        interfaces: nodes
            .into_iter()
            .flat_map(|id| network.interfaces_of(id))
            .collect(),
        max_bytes: common.snaplen.unwrap_or(MAX_SNAPLEN),
    })
}

fn prepare(
    common: &Common,
    rig: (vtsim_results::RigKind, vtsim_plan::Scheduler),
) -> Result<(Plan, vtsim_recorder::Options), Exit> {
    let source = Source::read(&common.file)?;
    let mut plan = load(&source, &common.set, rig)?;
    tell_notes(&common.file, &plan);
    let scenario = &mut plan.scenario;
    scenario.seed = common.seed.unwrap_or(scenario.seed);
    add_faults(scenario, &draw(scenario));
    let recording = vtsim_recorder::Options {
        out: common
            .out
            .clone()
            .unwrap_or(default_folder(&common.file, ".out")),
        log_frames: common.frames,
        capturing: capturing(common, scenario)
            .map_err(|cause| Exit::new(Status::BadInput, cause))?,
        quiet: common.quiet,
        withheld_permissions: source.withheld_permissions(),
        ..Default::default()
    };
    Ok((plan, recording))
}

/// Refuses a plan that no rig can run, or whose keys or `flag` need the virtual time that it lacks.
pub fn check_plan(plan: &Plan, flag: Option<String>) -> Result<(), String> {
    let by_node = plan.scenario.node_that_needs_virtual_time().map(|node| {
        format!(
            "dilating or restarting {}, or a drift of its clock,",
            node.name
        )
    });
    let for_virtual_time = flag
        .or(plan
            .scenario
            .simulator
            .as_ref()
            .map(|_| "a [simulator]".into()))
        .or(plan.scenario.chaos.as_ref().map(|_| "[chaos]".into()))
        .or((plan.scenario.seed_from > VirtualTime::ZERO).then(|| "seed_from".into()))
        .or(by_node);
    if !plan.scenario.portals.is_empty() {
        Err("this scenario has portals; use `vtctl emulate`".into())
    } else if let Some(what) = for_virtual_time.filter(|_| !plan.keeps_virtual_time()) {
        Err(format!(
            "{what} needs virtual time, and this run is in ordinary time"
        ))
    } else {
        Ok(())
    }
}

/// Refuses flags and keys that do not go together.
fn check_flags(plan: &Plan, arguments: &Run, rigs: u16) -> Result<(), String> {
    let first = |named: &[(bool, &str)]| {
        named
            .iter()
            .find(|(applies, _)| *applies)
            .map(|(_, name)| name.to_string())
    };
    let is_host = matches!(arguments.rig, RigKind::Host);
    let for_one_rig = first(&[
        (arguments.paused, "--paused"),
        (arguments.until.is_some(), "--until"),
        (is_host, "--rig host"),
    ]);
    let direct = (
        arguments.datapath == Some(Datapath::Direct),
        "--datapath direct",
    );
    let for_qemu = first(&[
        direct,
        (arguments.cpus != 1, "--cpus"),
        (arguments.dom0_script.is_some(), "--dom0-script"),
        (!arguments.dom0_program.is_empty(), "--dom0-program"),
    ]);
    let for_virtual_time = first(&[
        direct,
        (arguments.pace.is_some(), "--pace"),
        (rigs > 1, "a run on several rigs"),
    ]);
    check_plan(plan, for_virtual_time.or(for_one_rig.clone()))?;
    if let Some(until) = arguments
        .until
        .filter(|&it| VirtualTime::ZERO + it >= plan.scenario.stop)
    {
        Err(format!(
            "--until {until} is not before the scenario's stop, {}",
            plan.scenario.stop
        ))
    } else if let Some(what) = for_qemu.filter(|_| is_host) {
        Err(format!("{what} is for QEMU, not for --rig host"))
    } else if let Some(what) = for_one_rig
        .or(first(&[(arguments.verify, "--verify")]))
        .filter(|_| rigs > 1)
    {
        Err(format!("{what} is for a run on one rig"))
    } else {
        Ok(())
    }
}

pub fn run(arguments: &Run) -> Result<(), Exit> {
    let kind = match arguments.rig {
        RigKind::Exact => vtsim_results::RigKind::Exact,
        RigKind::Fast => vtsim_results::RigKind::Fast,
        RigKind::Host => vtsim_results::RigKind::Host,
    };
    let scheduler = match arguments.scheduler {
        Scheduler::Nsx => vtsim_plan::Scheduler::Nsx,
        Scheduler::Credit => vtsim_plan::Scheduler::Credit,
        Scheduler::Credit2 => vtsim_plan::Scheduler::Credit2,
    };
    let (mut plan, recording) = prepare(&arguments.common, (kind, scheduler))?;
    let (interrupted_by_user, interrupted) = (catch_those_of_the_user()?, catch_interrupts()?);
    let rigs = place_under_mpirun().map_or(arguments.jobs, |(_, count)| count);
    check_flags(&plan, arguments, rigs).map_err(|cause| Exit::new(Status::BadInput, cause))?;
    let has_direct_path = plan.keeps_virtual_time() && kind != vtsim_results::RigKind::Host;
    let datapath = match has_direct_path && arguments.datapath != Some(Datapath::Netfilter) {
        true => daemon::Datapath::Direct,
        false => daemon::Datapath::Netfilter,
    };
    if plan.scheduler != vtsim_plan::Scheduler::Nsx && plan.scenario.policy != Policy::Exact {
        let note = "the policy applies only to --scheduler nsx";
        tell(format!("{}: note: {note}", arguments.common.file.display()));
        plan.scenario.notes.push(note.into());
    }
    let machine = Machine {
        kind,
        cpus: arguments.cpus,
        datapath,
    };
    if rigs > 1 && place_under_mpirun().is_none() {
        vtsim_runner::check_local_ranks(&plan, machine, rigs)?;
        return jobs::launch(rigs);
    }
    let read_script = |path: &PathBuf| {
        fs::read_to_string(path).map_err(|error| {
            Exit::new(
                Status::BadInput,
                format!("cannot read {}: {error}", path.display()),
            )
        })
    };
    let recording = vtsim_recorder::Options {
        log_frames: recording.log_frames || arguments.verify,
        pause_at: (arguments.until.or(arguments.paused.then_some(Span::ZERO)))
            .map(|it| VirtualTime::ZERO + it),
        fails_fast: arguments.fail_fast,
        log_tcp: arguments.tcp,
        ..recording
    };
    let options = Options {
        recording,
        machine,
        frames_mib: None,
        pace: arguments.pace,
        dom0: Dom0Extras {
            script: arguments
                .dom0_script
                .as_ref()
                .map(read_script)
                .transpose()?,
            programs: arguments.dom0_program.clone(),
        },
        interrupted,
        interrupted_by_user,
    };
    let Some(record) = vtsim_runner::run(&plan, &options)? else {
        return Ok(());
    };
    show(&record, &options.recording.out);
    if arguments.verify && record.error.is_none() {
        tell("vtctl: running it again");
        if let Some(difference) = vtsim_runner::verify(&plan, &options)? {
            return Err(Exit::new(
                Status::Failed,
                format!("the runs differ first at {difference}"),
            ));
        }
        say("verified: a second run was identical");
    }
    Exit::conclude(record.error, record.summary.outcome)
}

pub fn emulate(common: &Common) -> Result<(), Exit> {
    let (plan, options) = prepare(common, EXACT)?;
    if plan.scenario.portals.is_empty() {
        return Err(Exit::new(
            Status::BadInput,
            "this scenario has no [[portal]]; use `vtctl run`",
        ));
    }
    let record = vtsim_emulator::emulate(&plan, &options, &*catch_interrupts()?)?;
    show(&record, &options.out);
    Exit::conclude(record.error, record.summary.outcome)
}

/// An error that came before time 0 leaves nothing to sum up.
fn show(record: &Record, folder: &Path) {
    if record.has_begun || record.summary.outcome != Outcome::Error {
        say(format!("{record}\nresults: {}", folder.display()));
    }
}

pub fn report(folder: &Path) -> Result<(), Exit> {
    let page = vtsim_report::write(folder).map_err(|error| match error {
        ReportError::Unreadable(_) => Exit::new(Status::BadInput, error),
        _ => Exit::new(Status::RigFailed, error),
    })?;
    say(format!("wrote {}", page.display()));
    Ok(())
}
