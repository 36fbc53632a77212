//! The `[network]` and `[[link]]` sections.

use std::collections::BTreeSet;

use vtsim_plan::{Link, Network, Span};

use crate::document::{Table, Value};
use crate::error::Mistake;
use crate::nodes::Roster;

const DEFAULT_LATENCY: Span = Span::from_millis(1);
const UNBUILT: [&str; 8] = [
    "bandwidth",
    "loss",
    "jitter",
    "reorder",
    "duplicate",
    "queue",
    "aqm",
    "trace",
];

/// The network, and whether nodes use ARP.
pub fn read(top: &Table, roster: &Roster) -> Result<(Network, bool), Mistake> {
    let (mut latency, mut arp) = (DEFAULT_LATENCY, false);
    if let Some(defaults) = top.read("network", Value::table)? {
        defaults.allow(&["latency", "arp"], &UNBUILT)?;
        latency = defaults
            .read("latency", Value::duration)?
            .unwrap_or(latency);
        arp = defaults.read("arp", Value::flag)?.unwrap_or(arp);
    }
    let mut pairs = BTreeSet::new();
    let mut links = Vec::new();
    for section in top.sections("link")? {
        section.allow(&["between", "latency"], &UNBUILT)?;
        let ends = section.require("between")?;
        let between = match ends.list(|name| roster.find(name))?[..] {
            [a, b] if a == b => return Err(ends.wrong("joins a node to itself")),
            [a, b] if pairs.insert((a.min(b), a.max(b))) => [a, b],
            [_, _] => return Err(ends.wrong("joins two nodes that already have a link")),
            _ => return Err(ends.wrong("must name two nodes")),
        };
        links.push(Link {
            between,
            latency: section.read("latency", Value::duration)?.unwrap_or(latency),
        });
    }
    let network = if links.is_empty() {
        Network::Mesh { latency }
    } else {
        Network::Links(links)
    };
    Ok((network, arp))
}
