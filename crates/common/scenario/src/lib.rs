//! Reads a scenario file into a [`Scenario`], or says where and why it is wrong.
//!
//! # Map
//!
//! | modules | have |
//! |---|---|
//! | `nodes`, `images`, `node_list` | The `[[node]]` sections, their software, and the list in which other sections look nodes up. |
//! | `programs` | Where on the host a program's name leads. |
//! | `environment` | A node's `env` and `env_file`. |
//! | `disks`, `clocks` | Those two keys, of a node and of an event. |
//! | `network`, `links`, `settings`, `topology`, `wireless`, `flows` | What joins the nodes, and what loads it. `vertices` looks names up in it. |
//! | `interfaces`, `segments` | The interfaces that links name, and the Ethernet segments between them. |
//! | `configuration`, `sysctls` | Each node's addresses, routes and sysctls. |
//! | `queue_keys` | Refuses the keys of an `aqm` that no link has. |
//! | `reachability` | Warnings about nodes that can never reach one another. |
//! | `events`, `partitions`, `chaos` | `[[event]]`, and the faults that `[chaos]` allows. |
//! | `scheduler`, `outside` | `[scheduler]`, and `[simulator]` with `[[portal]]`. |
//! | `editing` | A scenario's text with some keys changed, for a sweep or a failure that was found. |
//! | `host` | The settings of the daemon on a Xen host, which are a file of their own. |
//! | `syntax`, `document`, `units`, `date` | TOML, and the values in it. |
//! | `folder`, `error` | The files that a scenario names, and mistakes with their lines. |

mod chaos;
mod clocks;
mod configuration;
mod date;
mod disks;
mod document;
mod editing;
mod environment;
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
mod partitions;
mod programs;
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

use vtsim_plan::{Chaos, DEFAULT_START_DATE, Fingerprint, LinkChange, Scenario, Span, VirtualTime};

pub use date::format_date;
use document::{Table, Value};
pub use editing::{Setting, Source, split_values};
use error::Mistake;
pub use error::ScenarioError;
use folder::Folder;
pub use host::{HostConfig, load_host_config};
use network::Wiring;
pub use programs::find_program;
pub use units::{parse_dilation, parse_duration};

const DEFAULT_STOP: Span = Span::from_secs(3600);

pub fn load(path: &Path) -> Result<Scenario, ScenarioError> {
    Source::read(path)?.scenario()
}

/// `text` is that of the file at `path`.
pub fn parse(text: &str, path: &Path) -> Result<Scenario, ScenarioError> {
    syntax::read(text, "scenario", |top| {
        interpret(top, &Folder::named_in(top, path)?)
    })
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

fn interpret(top: &Table, folder: &Folder) -> Result<Scenario, Mistake> {
    top.allow(&[
        "stop",
        "seed",
        "seed_from",
        "strict",
        "folder",
        "found_with",
        "chaos",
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
    network.flows = flows::read(top, &network, stop)?;
    let (policy, tick) = scheduler::read(top)?;
    let chaos_section = top.read("chaos", Value::table)?;
    let chaos = chaos_section.map(|section| chaos::read(&section, &node_list, stop));
    let chaos = chaos.transpose()?;
    let mut scenario = Scenario {
        seed_from: seed_from(top, chaos.as_ref(), stop)?,
        is_strict: top.read("strict", Value::flag)?.unwrap_or(chaos.is_some()),
        chaos: None,
        events: events::read(top, &node_list, &network, folder, stop)?,
        notes,
        simulator,
        portals,
        policy,
        tick,
        seed: top
            .read("seed", |seed| seed.integer(0..=u64::MAX))?
            .unwrap_or(1),
        stop,
        start_date: top
            .read("start_date", date::read)?
            .unwrap_or(DEFAULT_START_DATE),
        starts_now: top.get("start_date").is_some_and(date::is_now),
        found_with: top.read("found_with", fingerprint)?,
        inputs: folder.take_read_files(),
        arp,
        nodes: node_list.nodes,
        groups: node_list.groups,
        images: node_list.images,
        network,
        hosts,
    };
    clocks::check_dates(&scenario).map_err(|cause| top.mistake(cause))?;
    if let Some((section, chaos)) = chaos_section.zip(chaos) {
        let kinds = chaos::choose_kinds(&section, &chaos, &scenario)?;
        scenario.chaos = Some(Chaos { kinds, ..chaos });
    }
    Ok(scenario)
}

fn seed_from(
    top: &Table,
    chaos: Option<&Chaos>,
    stop: VirtualTime,
) -> Result<VirtualTime, Mistake> {
    let faults_from = chaos.map(|chaos| chaos.from);
    let Some(value) = top.get("seed_from") else {
        return Ok(faults_from.unwrap_or_default());
    };
    let time = nodes::time_before(value, stop)?;
    match faults_from {
        Some(from) if time > from => Err(value.wrong(format!("is after the faults' from, {from}"))),
        _ if top.get("portal").is_some() => Err(value.wrong("does not apply to portals")),
        _ => Ok(time),
    }
}

fn fingerprint(value: Value) -> Result<Fingerprint, Mistake> {
    let table = value.table()?;
    table.allow(&["rig", "software"])?;
    let hashes = table.require("software")?.table()?.values();
    Ok(Fingerprint {
        rig: table.require("rig")?.text()?.into(),
        software: hashes
            .map(|hash| Ok((hash.key.into(), hash.text()?.into())))
            .collect::<Result<_, Mistake>>()?,
    })
}

fn positive_duration(value: Value) -> Result<Span, Mistake> {
    match value.duration()? {
        Span::ZERO => Err(value.wrong("must be more than 0")),
        span => Ok(span),
    }
}
