//! A plan as JSON, for `vtctl check` and for scenario.json, and an action in words.

use serde_json::{Value, json};
use vtsim_plan::{
    Action, Barrier, Chaos, Disk, Link, LinkChange, LinkSettings, Loss, NetworkAction, NodeAction,
    NodeId, Plan, VirtualTime,
};

pub fn describe(plan: &Plan) -> Value {
    let network = &plan.network;
    let (attachments, links): (Vec<&Link>, _) =
        network.links.iter().partition(|link| link.is_attachment);
    let air = network.wireless.as_ref();
    let is_in_range =
        |from, to| from != to && air.is_some_and(|air| air.reaches(from, to, VirtualTime::ZERO));
    let nodes = plan.nodes_with_ids().map(|(id, node)| {
        let in_range = plan
            .nodes_with_ids()
            .filter(|(other, _)| is_in_range(id, *other));
        let attachment = attachments.iter().find(|link| link.between[0] == id.into());
        json!({
            "name": node.name,
            "ipv4": id.ipv4(),
            "ipv6": id.ipv6(),
            "mac": id.mac().to_string(),
            "attach": attachment.map(|link| network.name(link.between[1])),
            "position": air.and_then(|air| air.tracks.get(&id)?.position(VirtualTime::ZERO)),
            "in_range": in_range.map(|(_, other)| other.name.as_str()).collect::<Value>(),
            "interfaces": describe_interfaces(plan, id),
            "memory_mib": node.memory_mib,
            "vcpus": node.vcpus,
            "rank": node.rank,
            "start_ns": node.start,
            "setup": node.setup,
            "run": node.run,
            "expect": node.expect,
            "services": node.services,
            "tty": node.tty,
            "user": node.user,
            "workdir": node.workdir,
            "image_digest": node.container.as_ref().map(|container| &container.digest),
            "disks": node.disks.iter().map(describe_disk).collect::<Value>(),
            "clock": {"offset_ns": node.clock.offset, "drift_ppb": node.clock.drift},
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
    let switches = network.switch_names().iter();
    json!({
        "seed": plan.seed,
        "seed_from_ns": plan.seed_from,
        "strict": plan.is_strict,
        "chaos": plan.chaos.as_ref().map(|chaos| describe_chaos(plan, chaos)),
        "stop_ns": plan.stop,
        "sample_ns": network.sample_period,
        "nodes": nodes.collect::<Value>(),
        "switches": switches.map(|name| json!({"name": name})).collect::<Value>(),
        "links": links.collect::<Value>(),
        "mesh": network.mesh.as_ref().map(describe_direction),
    })
}

fn describe_chaos(plan: &Plan, chaos: &Chaos) -> Value {
    json!({
        "faults": chaos.kinds.iter().map(|kind| kind.name()).collect::<Value>(),
        "nodes": chaos.nodes.iter().map(|&id| &*plan.node(id).name).collect::<Value>(),
        "from_ns": chaos.from,
        "until_ns": chaos.until,
    })
}

/// Empty for a node that has only the `eth0` that it boots with.
fn describe_interfaces(plan: &Plan, node: NodeId) -> Value {
    let settings = &plan.node(node).configuration.interfaces;
    let interfaces = plan
        .network
        .interfaces_of(node)
        .zip(settings)
        .map(|(id, settings)| {
            json!({
                "name": settings.name,
                "mac": plan.network.interface(id).mac().to_string(),
                "mtu": settings.mtu,
                "addresses": settings.addresses,
            })
        });
    interfaces.collect()
}

fn describe_disk(disk: &Disk) -> Value {
    json!({
        "path": disk.path,
        "size_mib": disk.size_mib,
        "latency_ns": disk.latency,
        "bandwidth_bps": disk.bandwidth,
        "on_crash": disk.on_crash,
        "save": disk.save,
    })
}

fn describe_direction(settings: &LinkSettings) -> Value {
    json!({
        "latency_ns": settings.latency,
        "jitter_ns": settings.jitter,
        "bandwidth_bps": settings.rate(),
        "loss": match settings.loss {
            Loss::Independent(probability) => json!(probability),
            Loss::GilbertElliott { to_bad, to_good, when_good, when_bad } => {
                json!({"p": to_bad, "r": to_good, "good": when_good, "bad": when_bad})
            }
        },
        "up": settings.up,
    })
}

/// The node that it is about, if any, and what happened.
pub fn describe_action<'a>(plan: &'a Plan, action: &Action) -> (&'a str, String) {
    let network = &plan.network;
    let name = |node: &NodeId| network.name((*node).into());
    match action {
        Action::Node(node, NodeAction::Dilate(factor)) => (
            name(node),
            format!("dilation {}", factor.as_millionths() as f64 / 1e6),
        ),
        Action::Node(node, NodeAction::StepClock(step)) => {
            (name(node), format!("clock step {step}"))
        }
        Action::Node(node, NodeAction::SetDrift(drift)) => {
            (name(node), format!("clock drift {drift}"))
        }
        Action::Node(node, NodeAction::FailDisk { disk, is_failing }) => {
            let path = &plan.node(*node).disks[usize::from(*disk)].path;
            let state = if *is_failing { "failing" } else { "working" };
            (name(node), format!("disk {path} {state}"))
        }
        Action::Node(node, action) => (name(node), format!("{action:?}").to_lowercase()),
        Action::Network(NetworkAction::Partition(groups)) if groups.is_empty() => {
            ("", "heal".into())
        }
        Action::Network(NetworkAction::Partition(groups)) => {
            let groups = groups
                .iter()
                .map(|group| group.iter().map(name).collect::<Vec<_>>().join(" "));
            (
                "",
                format!("partition {}", groups.collect::<Vec<_>>().join(" | ")),
            )
        }
        Action::Network(NetworkAction::AddBarrier(barrier)) => {
            ("", format!("partition {}", describe_sides(plan, barrier)))
        }
        Action::Network(NetworkAction::RemoveBarrier(barrier)) => {
            ("", format!("heal {}", describe_sides(plan, barrier)))
        }
        Action::Network(NetworkAction::Link(ends, changes)) => {
            let ([a, b], either) = (
                ends.map(|end| network.name(end)),
                changes[0].then(&changes[1]),
            );
            let what = match either {
                LinkChange { up: Some(true), .. } => "up",
                LinkChange {
                    up: Some(false),
                    silent: Some(true),
                    ..
                } => "down, silently",
                LinkChange {
                    up: Some(false), ..
                } => "down",
                _ => "retuned",
            };
            // Programs read the plain word in the runs of scenarios that have neither key.
            let has_values = plan.chaos.is_some() || plan.is_strict;
            let values = describe_values(&either).filter(|_| has_values);
            (
                "",
                format!("link {a} – {b} {what}{}", values.unwrap_or_default()),
            )
        }
    }
}

fn describe_sides(plan: &Plan, barrier: &Barrier) -> String {
    let names = |side: &Vec<NodeId>| Vec::from_iter(side.iter().map(|&id| &*plan.node(id).name));
    let [first, second] = barrier.sides().each_ref().map(|side| names(side).join(" "));
    match barrier.is_one_way() {
        true => format!("from {first} to {second}"),
        false => format!("between {first} | {second}"),
    }
}

/// Of a change that `[chaos]` may make.
fn describe_values(change: &LinkChange) -> Option<String> {
    match (change.loss, change.latency) {
        (Some(Loss::Independent(probability)), None) => {
            Some(format!(": loss {}%", (probability * 1e8).round() / 1e6))
        }
        (Some(_), None) => Some(": loss in bursts".into()),
        (None, Some(latency)) => Some(format!(": latency {latency}")),
        _ => None,
    }
}
