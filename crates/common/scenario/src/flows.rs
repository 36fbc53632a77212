//! The `[[flow]]` sections.

use std::collections::BTreeSet;

use vtsim_plan::{FULL_FRAME_BYTES, Flow, Network, Pattern, Span, Vertex, VirtualTime};

use crate::document::{Table, Value};
use crate::error::Mistake;
use crate::nodes::time_before;
use crate::positive_duration;
use crate::units::parse_rate;
use crate::vertices::find_any;

const MAX_FLOWS: usize = 10_000;

pub fn read(top: &Table, network: &Network, end: VirtualTime) -> Result<Vec<Flow>, Mistake> {
    let linked = network.links.iter().flat_map(|link| link.between).collect();
    let sections = top.sections_up_to(MAX_FLOWS, "flow")?.into_iter();
    sections
        .map(|section| read_flow(&section, network, &linked, end))
        .collect()
}

/// `linked` are the vertices that have a link.
fn read_flow(
    section: &Table,
    network: &Network,
    linked: &BTreeSet<Vertex>,
    end: VirtualTime,
) -> Result<Flow, Mistake> {
    section.allow(&[
        "from", "to", "rate", "size", "pattern", "on", "off", "start", "stop",
    ])?;
    let stop = section
        .read("stop", Value::duration)?
        .map_or(end, |stop| VirtualTime::ZERO + stop);
    let flow = Flow {
        from: find_any(network, section.require("from")?)?,
        to: find_any(network, section.require("to")?)?,
        rate: section.require("rate")?.quantity(parse_rate)?,
        frame_bytes: section
            .read("size", |value| value.integer(42..=9014))?
            .unwrap_or(FULL_FRAME_BYTES),
        pattern: pattern(section)?,
        start: section
            .read("start", |value| time_before(value, end))?
            .unwrap_or_default(),
        stop,
    };
    for (key, end) in [("from", flow.from), ("to", flow.to)] {
        let value = section.require(key)?;
        let Some(node) = network.node_at(end) else {
            continue;
        };
        if let Some(named) = network.interfaces_of(node).nth(1)
            && !linked.contains(&end)
        {
            return Err(value.wrong(format!(
                "is an eth0 with no link; name an interface, such as {:?}",
                network.name(named.into())
            )));
        }
    }
    let segments =
        [flow.from, flow.to].map(|end| Some(network.interface(network.interface_at(end)?).segment));
    if matches!(segments, [Some(from), Some(to)] if from != to) {
        return Err(section
            .require("to")?
            .wrong("is not on the segment where the flow starts, and no node routes a flow"));
    } else if flow.from == flow.to {
        return Err(section.require("to")?.wrong("is where the flow starts"));
    } else if flow.stop <= flow.start {
        return Err(section
            .require("stop")?
            .wrong("is not after the flow's start"));
    }
    Ok(flow)
}

fn pattern(section: &Table) -> Result<Pattern, Mistake> {
    let on_off = Pattern::OnOff {
        on: Span::ZERO,
        off: Span::ZERO,
    };
    let names = [
        ("constant", Pattern::Constant),
        ("poisson", Pattern::Poisson),
        ("onoff", on_off),
        ("on/off", on_off),
    ];
    let period = section.get("on").or(section.get("off"));
    match (
        section.read("pattern", |value| value.one_of(&names))?,
        period,
    ) {
        (Some(Pattern::OnOff { .. }), _) | (None, Some(_)) => Ok(Pattern::OnOff {
            on: positive_duration(section.require("on")?)?,
            off: positive_duration(section.require("off")?)?,
        }),
        (Some(_), Some(period)) => Err(period.wrong("needs pattern = \"onoff\"")),
        (pattern, None) => Ok(pattern.unwrap_or(Pattern::Constant)),
    }
}
