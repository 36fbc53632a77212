//! `scenario.json`, which `vtctl check --json` prints too. A key that an earlier release did not
//! write is read as its default.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use vtsim_plan::{BitRate, LinkSettings, Loss, NodeId, Plan, Rank, Scenario, Vertex, VirtualTime};

/// What no reader looks into is left as JSON.
#[derive(Serialize, Deserialize)]
pub struct Description {
    #[serde(flatten)]
    settings: Value,
    pub sample_ns: u64,
    /// An emulation has its portals here.
    pub nodes: Vec<Node>,
    pub switches: Vec<Switch>,
    pub links: Vec<Link>,
    pub mesh: Option<Direction>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Node {
    pub name: String,
    ipv4: Option<IpAddr>,
    ipv6: Option<IpAddr>,
    mac: String,
    pub attach: Option<String>,
    /// These two are at time 0, in metres.
    pub position: Option<[f64; 2]>,
    height: Option<f64>,
    /// The nodes that its radio reaches at time 0.
    pub in_range: Vec<String>,
    /// Empty for a node that has only the `eth0` that it boots with.
    interfaces: Vec<Value>,
    memory_mib: Option<u64>,
    vcpus: u8,
    rank: Option<Rank>,
    pub start_ns: u64,
    setup: Option<String>,
    pub run: Option<String>,
    pub expect: u8,
    pub services: Vec<String>,
    pub tty: bool,
    user: Option<String>,
    workdir: Option<String>,
    image_digest: Option<String>,
    disks: Vec<Value>,
    clock: Clock,
}

#[derive(Default, Serialize, Deserialize)]
struct Clock {
    offset_ns: i64,
    drift_ppb: i32,
}

#[derive(Serialize, Deserialize)]
pub struct Switch {
    pub name: String,
}

#[derive(Serialize, Deserialize)]
pub struct Link {
    #[serde(flatten)]
    forward: Option<Direction>,
    /// Only if it differs. It is null for a one-way link.
    #[serde(skip_serializing_if = "Option::is_none")]
    reverse: Option<Option<Direction>>,
    pub between: [String; 2],
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Direction {
    pub latency_ns: u64,
    jitter_ns: u64,
    bandwidth_bps: Option<BitRate>,
    loss: Value,
    up: bool,
}

impl Description {
    pub fn of(plan: &Plan) -> Self {
        let (scenario, network) = (&plan.scenario, &plan.scenario.network);
        let ids = (0..).map(NodeId).take(network.nodes);
        let attachments = network.links.iter().filter(|link| link.is_attachment);
        let switches =
            BTreeMap::<Vertex, _>::from_iter(attachments.map(|link| link.between.into()));
        let nodes = ids.map(|id| Node {
            attach: switches.get(&id.into()).map(|&it| network.name(it).into()),
            ..match id.index() < scenario.nodes.len() {
                true => node(plan, id),
                false => end_point(scenario, id),
            }
        });
        let links = network
            .links
            .iter()
            .filter(|link| !link.is_attachment)
            .map(|link| {
                let [forward, reverse] = link
                    .directions
                    .each_ref()
                    .map(|way| way.as_ref().map(direction));
                Link {
                    reverse: (forward != reverse).then_some(reverse),
                    forward,
                    between: link.between.map(|end| network.name(end).into()),
                }
            });
        let chaos = scenario.chaos.as_ref().map(|chaos| {
            json!({
                "faults": chaos.kinds.iter().map(|kind| kind.name()).collect::<Value>(),
                "nodes": chaos.nodes.iter().map(|&id| &*scenario.node(id).name).collect::<Value>(),
                "from_ns": chaos.from,
                "until_ns": chaos.until,
            })
        });
        Self {
            settings: json!({
                "seed": scenario.seed,
                "seed_from_ns": scenario.seed_from,
                "strict": scenario.is_strict,
                "chaos": chaos,
                "stop_ns": scenario.stop,
            }),
            sample_ns: network.sample_period.as_nanos(),
            nodes: nodes.collect(),
            switches: network
                .switch_names()
                .iter()
                .map(|name| Switch { name: name.clone() })
                .collect(),
            links: links.collect(),
            mesh: network.mesh.as_ref().map(direction),
        }
    }
}

/// What a node and a portal both have.
fn end_point(scenario: &Scenario, id: NodeId) -> Node {
    let network = &scenario.network;
    let air = network.wireless.as_ref();
    let in_range = air
        .filter(|air| air.has_radio(id))
        .into_iter()
        .flat_map(|air| {
            let radios = air.tracks.keys().copied();
            radios.filter(move |&to| id != to && air.reaches(id, to, VirtualTime::ZERO))
        });
    let position = air.and_then(|air| air.tracks.get(&id)?.position(VirtualTime::ZERO));
    Node {
        name: network.name(id.into()).into(),
        ipv4: Some(id.ipv4().into()),
        ipv6: Some(id.ipv6().into()),
        mac: id.mac().to_string(),
        position: position.map(|[x, y, _]| [x, y]),
        height: position.map(|[.., z]| z),
        in_range: in_range.map(|to| network.name(to.into()).into()).collect(),
        ..Node::default()
    }
}

fn node(plan: &Plan, id: NodeId) -> Node {
    let (scenario, guest) = (&plan.scenario, &plan.guests[id.index()]);
    let node = scenario.node(id).clone();
    let interfaces = (0..=u8::MAX).zip(&node.configuration.interfaces).map(|(number, it)| {
        json!({"name": it.name, "mac": id.mac_of(number).to_string(), "mtu": it.mtu, "addresses": it.addresses})
    });
    let disks = node.disks.iter().map(|disk| {
        json!({
            "path": disk.path,
            "size_mib": disk.size_mib,
            "latency_ns": disk.latency,
            "bandwidth_bps": disk.bandwidth,
            "on_crash": disk.on_crash,
            "save": disk.save,
        })
    });
    Node {
        interfaces: interfaces.collect(),
        memory_mib: Some(guest.memory_mib),
        vcpus: guest.vcpus,
        rank: scenario.group_of(id).rank,
        start_ns: node.start.as_nanos(),
        setup: node.setup,
        run: node.run,
        expect: node.expect,
        services: node.services,
        tty: node.tty,
        user: node.user,
        workdir: node.workdir,
        image_digest: plan.containers[id.index()]
            .as_ref()
            .map(|it| it.digest.clone()),
        disks: disks.collect(),
        clock: Clock {
            offset_ns: node.clock.offset.0,
            drift_ppb: node.clock.drift.0,
        },
        ..end_point(scenario, id)
    }
}

fn direction(settings: &LinkSettings) -> Direction {
    Direction {
        latency_ns: settings.latency.as_nanos(),
        jitter_ns: settings.jitter.as_nanos(),
        bandwidth_bps: settings.rate(),
        loss: match settings.loss {
            Loss::Independent(probability) => json!(probability),
            Loss::GilbertElliott {
                to_bad,
                to_good,
                when_good,
                when_bad,
            } => {
                json!({"p": to_bad, "r": to_good, "good": when_good, "bad": when_bad})
            }
        },
        up: settings.up,
    }
}
