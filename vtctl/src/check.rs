//! `check`: reads a scenario, and says what it came to.

use std::path::Path;

use serde_json::{Value, json};
use vtsim_plan::{Link, LinkSettings, Loss, Plan};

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
    let description = describe(&plan);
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

fn describe(plan: &Plan) -> Value {
    let network = &plan.network;
    let (attachments, links): (Vec<&Link>, _) =
        network.links.iter().partition(|link| link.is_attachment);
    let nodes = plan.nodes_with_ids().map(|(id, node)| {
        let attachment = attachments.iter().find(|link| link.between[0] == id.into());
        json!({
            "name": node.name,
            "ipv4": id.ipv4(),
            "ipv6": id.ipv6(),
            "mac": id.mac().to_string(),
            "attach": attachment.map(|link| network.name(link.between[1])),
            "memory_mib": node.memory_mib,
            "vcpus": node.vcpus,
            "start_ns": node.start,
            "run": node.run,
            "services": node.services,
        })
    });
    let links = links.iter().map(|link| {
        let [mut forward, reverse] = link
            .directions
            .each_ref()
            .map(|way| json!(way.as_ref().map(describe_direction)));
        if forward != reverse {
            forward["reverse"] = reverse;
        }
        forward["between"] = json!(link.between.map(|end| network.name(end)));
        forward
    });
    json!({
        "seed": plan.seed,
        "stop_ns": plan.stop,
        "nodes": nodes.collect::<Value>(),
        "switches": network.names[network.nodes..].iter().map(|name| json!({"name": name})).collect::<Value>(),
        "links": links.collect::<Value>(),
        "mesh": network.mesh.as_ref().map(describe_direction),
    })
}

fn describe_direction(settings: &LinkSettings) -> Value {
    json!({
        "latency_ns": settings.latency,
        "jitter_ns": settings.jitter,
        "bandwidth_bps": settings.rate(),
        "loss": match settings.loss {
            Loss::Independent(probability) => json!(probability),
            Loss::GilbertElliott { to_bad, to_good, when_good, when_bad } => json!({"p": to_bad, "r": to_good, "good": when_good, "bad": when_bad}),
        },
        "up": settings.up,
    })
}
