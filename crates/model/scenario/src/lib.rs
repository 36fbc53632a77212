//! Reads a scenario file into a [`Plan`], or says where and why it is wrong.
//!
//! # Map
//!
//! | modules | have |
//! |---|---|
//! | `nodes`, `images`, `node_list` | The `[[node]]` sections, their software, and the list in which other sections look nodes up. |
//! | `disks`, `clocks` | Those two keys, of a node and of an event. |
//! | `network`, `links`, `settings`, `topology`, `wireless`, `flows` | What joins the nodes, and what loads it. `vertices` looks names up in it. |
//! | `interfaces`, `segments` | The interfaces that links name, and the Ethernet segments between them. |
//! | `configuration`, `sysctls` | Each node's addresses, routes and sysctls. |
//! | `queue_keys` | Refuses the keys of an `aqm` that no link has. |
//! | `reachability` | Warnings about nodes that can never reach one another. |
//! | `events`, `scheduler`, `outside` | `[[event]]`, `[scheduler]`, and `[simulator]` with `[[portal]]`. |
//! | `host` | The settings of the daemon on a Xen host, which are a file of their own. |
//! | `syntax`, `document`, `units`, `date` | TOML, and the values in it. |
//! | `folder`, `error` | The files that a scenario names, and mistakes with their lines. |

mod clocks;
mod configuration;
mod date;
mod disks;
mod document;
mod error;
mod events;
mod flows;
mod folder;
mod host;
mod images;
mod interfaces;
mod links;
mod network;
mod node_list;
mod nodes;
mod outside;
mod queue_keys;
mod reachability;
mod scheduler;
mod segments;
mod settings;
mod syntax;
mod sysctls;
mod topology;
mod units;
mod vertices;
mod wireless;

use std::path::Path;

use vtsim_plan::{LinkChange, Plan, Span, VirtualTime};

use document::{Table, Value};
use error::Mistake;
pub use error::ScenarioError;
use folder::Folder;
pub use host::{HostConfig, load_host_config};
use network::Wiring;
pub use units::{parse_dilation, parse_duration};

const MAX_FLOWS: usize = 10_000;
const DEFAULT_STOP: Span = Span::from_secs(3600);
/// 2000-01-01T00:00:00Z.
const DEFAULT_START_DATE: Span = Span::from_secs(946_684_800);

pub fn load(path: &Path) -> Result<Plan, ScenarioError> {
    let text =
        vtsim_formats::read_text(path).map_err(|cause| ScenarioError::in_file(path, cause))?;
    parse(&text, path)
}

/// `text` is that of the file at `path`.
pub fn parse(text: &str, path: &Path) -> Result<Plan, ScenarioError> {
    syntax::read(text, "scenario", |top| interpret(top, &Folder::of(path)))
        .map_err(|mistake| mistake.locate(path, text))
}

/// Reads words such as `latency=5ms` or `forward.up=false`, with the keys of a link event.
pub fn parse_link_change(words: &[String]) -> Result<[LinkChange; 2], String> {
    let mut text = String::new();
    for word in words {
        let (key, value) = word
            .split_once('=')
            .ok_or(format!("{word:?} is not of the form KEY=VALUE"))?;
        let value = value.trim().parse().unwrap_or(toml::Value::from(value));
        text += &format!("{key} = {value}\n");
    }
    let changes = syntax::read(&text, "link", |top| {
        settings::read_change(top, &[], &Folder::of(Path::new("")))
    });
    changes.map_err(|mistake| match mistake {
        Mistake::Here { cause, .. } => cause,
        Mistake::Elsewhere(error) => error.to_string(),
    })
}

fn interpret(top: &Table, folder: &Folder) -> Result<Plan, Mistake> {
    top.allow(&[
        "stop",
        "seed",
        "start_date",
        "network",
        "scheduler",
        "node",
        "link",
        "event",
        "switch",
        "flow",
        "topology",
        "wireless",
        "simulator",
        "portal",
    ])?;
    let stop = VirtualTime::ZERO + top.read("stop", positive_duration)?.unwrap_or(DEFAULT_STOP);
    let mut node_list = nodes::read(top, folder, stop)?;
    let simulator = outside::read_simulator(top, folder)?;
    let portals = outside::read_portals(top)?;
    let mut notes = Vec::new();
    let wiring = network::read(top, &node_list, folder, &mut notes)?;
    let hosts = configuration::complete(&mut node_list, &wiring)?;
    let Wiring {
        mut network, arp, ..
    } = wiring;
    if simulator.is_some() {
        network.mesh = None;
    }
    for section in top.sections_up_to(MAX_FLOWS, "flow")? {
        network.flows.push(flows::read(&section, &network, stop)?);
    }
    let (policy, tick) = scheduler::read(top)?;
    let plan = Plan {
        events: events::read(top, &node_list, &network, folder, stop)?,
        notes,
        simulator,
        portals,
        scheduler: vtsim_plan::Scheduler::Nsx,
        policy,
        tick,
        seed: top
            .read("seed", |seed| seed.integer(0..=u64::MAX))?
            .unwrap_or(1),
        stop,
        start_date: top
            .read("start_date", date::read)?
            .unwrap_or(DEFAULT_START_DATE),
        arp,
        nodes: node_list.nodes,
        images: node_list.images,
        network,
        hosts,
    };
    clocks::check_dates(&plan).map_err(|cause| top.mistake(cause))?;
    Ok(plan)
}

fn positive_duration(value: Value) -> Result<Span, Mistake> {
    match value.duration()? {
        Span::ZERO => Err(value.wrong("must be more than 0")),
        span => Ok(span),
    }
}
