//! `check`: reads a scenario, and says what it came to.

use std::path::Path;

use vtsim_plan::Plan;

use crate::exit::{Exit, Status, say};

pub fn load(file: &Path) -> Result<Plan, Exit> {
    let mut plan = vtsim_scenario::load(file)?;
    vtsim_rig::fit_nodes(&mut plan)
        .map_err(|error| Exit::new(Status::BadInput, format!("{}: {error}", file.display())))?;
    for note in &plan.notes {
        eprintln!("{}: note: {note}", file.display());
    }
    Ok(plan)
}

pub fn check(file: &Path, as_json: bool) -> Result<(), Exit> {
    let plan = load(file)?;
    let description = vtsim_runner::describe(&plan);
    if as_json {
        say(format!("{description:#}"));
        return Ok(());
    }
    let counts = ["nodes", "switches", "links"].map(|kind| {
        format!(
            "{kind}: {}",
            description[kind].as_array().map_or(0, Vec::len)
        )
    });
    let mesh = plan
        .network
        .mesh
        .as_ref()
        .map(|mesh| format!("; every pair {} apart", mesh.latency));
    say(format!(
        "{} is valid; {}{}; stop: {}",
        file.display(),
        counts.join("; "),
        mesh.unwrap_or_default(),
        plan.stop
    ));
    Ok(())
}
