//! A configuration of Shadow 3. Each host becomes a node, with this machine's programs.
//!
//! | module | has |
//! |---|---|
//! | `graph` | The network graph, and each host's link to it. |
//! | `addresses` | Shadow's addresses and names. |
//! | `processes` | The processes, their times and their expected final states. |
//! | `files` | The files that those name. |
//! | `quantities` | Times and rates, as Shadow writes them. |

mod addresses;
mod files;
mod graph;
mod processes;
mod quantities;

use vtsim_plan::Span;

use crate::draft::{Draft, Node, check_node_count};
use crate::input::Input;
use crate::names::Names;
use crate::place::{Place, Result};
use crate::variables::Scope;
use crate::yaml::{Fields, Value};
use files::Files;
use graph::Graph;

/// Each node's `run` judges at Shadow's stop time, and so needs a little longer.
const AFTER_STOP_TIME: Span = Span::from_secs(1);
/// These only steer Shadow itself: its threads, its logs, and the time that it gives to system calls.
const SHADOWS_OWN: [&str; 6] = [
    "data_directory",
    "heartbeat_interval",
    "log_level",
    "model_unblocked_syscall_latency",
    "parallelism",
    "progress",
];

pub fn is_shadow(document: &Value) -> bool {
    let has = |key| document.get(key).is_some();
    has("hosts") && (has("general") || has("network")) && !has("services")
}

pub fn read(document: &Value, environment: &Scope, input: &Input) -> Result<Draft> {
    let start = Place::new(&document.place.source, 1);
    let mut draft = Draft::new("Shadow's configuration", &start, "1ms");
    draft.remarks.push(
        "Each process is a service, which fails the run if it ends in another state than expected. Each `run` waits for Shadow's stop time, and fails if a process should have ended by then. Unlike in Shadow, computing takes time.".into(),
    );
    let mut top = Fields::of(document)?;
    let mut general = top.take_fields("general")?;
    let stop_time = general.take("stop_time");
    let stop_time =
        quantities::time(stop_time.ok_or_else(|| start.error("general.stop_time is missing"))?)?;
    draft.stop = Some(stop_time + AFTER_STOP_TIME);
    draft.seed = general.take("seed").map(Value::whole_number).transpose()?;
    general.accept("bootstrap_end_time", &["0", "0s", "0 s", "0 sec"]);
    for key in SHADOWS_OWN {
        general.take(key);
    }
    let files = Files::new(
        general.take("template_directory"),
        &start,
        &mut draft.remarks,
    )?;
    let mut names = Names::of_nodes();
    let hosts = top.take_entries("hosts")?;
    if hosts.is_empty() {
        return Err(start.error("there are no hosts"));
    }
    for (host, count) in hosts.iter().zip(1..) {
        check_node_count(count, &host.place)?;
        draft.nodes.push(Node::new(names.claim(&host.key, 1), 1));
    }
    let mut network = top.take_fields("network")?;
    let graph = Graph::read(&mut network, &mut names, environment, &mut draft, input)?;
    let mut fixed_addresses = Vec::new();
    for (node, host) in draft.nodes.iter_mut().zip(hosts) {
        let mut fields = Fields::of(host)?;
        draft.links.push(graph.link(node, host, &mut fields)?);
        fixed_addresses.push(fields.take("ip_addr"));
        let processes = fields.take_items("processes");
        let words = processes::read(node, processes, stop_time, environment)?;
        files.bring(node, host, &words, input)?;
        let options = fields.take_fields("host_options")?;
        node.notes.extend(rest_of_options(options));
        node.notes.extend(fields.rest());
    }
    addresses::give(&mut draft, hosts, &fixed_addresses, input)?;
    let defaults = top.take_fields("host_option_defaults")?;
    draft.notes.extend(rest_of_options(defaults));
    for unread in [general, network, top] {
        draft.notes.extend(unread.rest());
    }
    Ok(draft)
}

fn rest_of_options(mut options: Fields) -> Vec<crate::place::Note> {
    options.take("log_level");
    options.accept("pcap_enabled", &["false"]);
    options.rest()
}

/// Shadow expands `~/` in a few paths, and nothing else.
fn path(value: &Value, environment: &Scope) -> Result<std::path::PathBuf> {
    Ok(crate::container::mounts::locate(
        value.text()?,
        &value.place,
        environment,
    ))
}
