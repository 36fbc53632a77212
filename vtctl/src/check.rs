//! `check`: reads a scenario, and says what it came to.

use std::path::Path;

use vtsim_plan::{Plan, Scenario, Scheduler};
use vtsim_protocol::framing::{MAX_MESSAGE_BYTES, length_of};
use vtsim_recorder::tell;
use vtsim_results::RigKind;
use vtsim_results::description::Description;
use vtsim_scenario::{Setting, Source};

use crate::exit::{Exit, Status, say};
use crate::pull;

/// It goes to the daemon in one message, along with a little more.
const MAX_PLAN_MIB: usize = (MAX_MESSAGE_BYTES >> 20) - 4;

/// The default rig and scheduler.
pub const EXACT: (RigKind, Scheduler) = (RigKind::Exact, Scheduler::Nsx);

/// For a run.
pub fn load(
    source: &Source,
    settings: &[Setting],
    rig: (RigKind, Scheduler),
) -> Result<Plan, Exit> {
    let scenario = source.scenario_with(settings)?;
    pull::fetch_missing(&scenario)?;
    fit(source.path(), scenario, rig)
}

pub fn tell_notes(file: &Path, plan: &Plan) {
    for note in &plan.scenario.notes {
        tell(format!("{}: note: {note}", file.display()));
    }
}

fn fit(
    file: &Path,
    scenario: Scenario,
    (kind, scheduler): (RigKind, Scheduler),
) -> Result<Plan, Exit> {
    let refuse =
        |cause: String| Exit::new(Status::BadInput, format!("{}: {cause}", file.display()));
    let plan = match kind {
        RigKind::Host => vtsim_software::fit_to_host(scenario, scheduler),
        _ => vtsim_software::fit(scenario, scheduler),
    };
    let plan = plan.map_err(|error| refuse(error.to_string()))?;
    if length_of(&plan.portable()).is_none_or(|bytes| bytes > MAX_PLAN_MIB << 20) {
        return Err(refuse(format!(
            "its links, traces, tracks and events come to over the limit of {MAX_PLAN_MIB} MiB"
        )));
    }
    Ok(plan)
}

pub fn check(file: &Path, as_json: bool) -> Result<(), Exit> {
    let plan = fit(file, vtsim_scenario::load(file)?, EXACT)?;
    tell_notes(file, &plan);
    if as_json {
        say(format!("{:#}", serde_json::json!(Description::of(&plan))));
        return Ok(());
    }
    let network = &plan.scenario.network;
    let counts = format!(
        "nodes: {}; switches: {}; links: {}",
        network.nodes,
        network.switch_names().len(),
        network
            .links
            .iter()
            .filter(|link| !link.is_attachment)
            .count()
    );
    let mesh = network
        .mesh
        .as_ref()
        .map(|mesh| format!("; every pair {} apart", mesh.latency));
    say(format!(
        "{} is valid; {counts}{}; stop: {}",
        file.display(),
        mesh.unwrap_or_default(),
        plan.scenario.stop
    ));
    let mib = vtsim_runner::likely_mib(&plan, &plan.node_ids());
    say(format!(
        "a run is likely to take about {mib} MiB of memory, and more if its nodes fill theirs"
    ));
    Ok(())
}
