//! `check`: reads a scenario, and says what it came to.

use std::path::Path;

use vtsim_plan::Plan;
use vtsim_protocol::framing::{MAX_MESSAGE_BYTES, length_of};
use vtsim_runner::tell;
use vtsim_scenario::{Setting, Source};

use crate::exit::{Exit, Status, say};
use crate::pull;

/// It goes to the daemon in one message, along with a little more.
const MAX_PLAN_MIB: usize = (MAX_MESSAGE_BYTES >> 20) - 4;

/// For a run.
pub fn load(source: &Source, settings: &[Setting]) -> Result<Plan, Exit> {
    let plan = source.plan_with(settings)?;
    pull::fetch_missing(&plan)?;
    complete(source.path(), plan)
}

pub fn tell_notes(file: &Path, plan: &Plan) {
    for note in &plan.notes {
        tell(format!("{}: note: {note}", file.display()));
    }
}

fn complete(file: &Path, mut plan: Plan) -> Result<Plan, Exit> {
    let refuse =
        |cause: String| Exit::new(Status::BadInput, format!("{}: {cause}", file.display()));
    vtsim_software::fit_nodes(&mut plan).map_err(|error| refuse(error.to_string()))?;
    if length_of(&plan).is_none_or(|bytes| bytes > MAX_PLAN_MIB << 20) {
        return Err(refuse(format!(
            "its links, traces, tracks and events come to over the limit of {MAX_PLAN_MIB} MiB"
        )));
    }
    Ok(plan)
}

pub fn check(file: &Path, as_json: bool) -> Result<(), Exit> {
    let plan = complete(file, vtsim_scenario::load(file)?)?;
    tell_notes(file, &plan);
    if as_json {
        say(format!("{:#}", vtsim_runner::describe(&plan)));
        return Ok(());
    }
    let network = &plan.network;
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
    let mesh = plan
        .network
        .mesh
        .as_ref()
        .map(|mesh| format!("; every pair {} apart", mesh.latency));
    say(format!(
        "{} is valid; {counts}{}; stop: {}",
        file.display(),
        mesh.unwrap_or_default(),
        plan.stop
    ));
    Ok(())
}
