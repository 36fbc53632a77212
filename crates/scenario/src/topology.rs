//! The `[topology]` section: makes a graph's vertices switches and its edges links.

use std::collections::BTreeMap;
use std::num::NonZero;

use vtsim_formats::{Flaw, Graph, Item, number, read_graph};
use vtsim_plan::{BitRate, Capacity, Link, LinkChange, LinkSettings, Loss, Network, Span, Vertex};

use crate::document::Table;
use crate::error::Mistake;
use crate::folder::Folder;
use crate::units::{parse_capacity, parse_duration, parse_probability};

const EARTH_RADIUS_METRES: f64 = 6_371_000.0;
/// Light in fibre: 200,000 km/s.
const NANOS_PER_METRE: f64 = 5.0;

/// For each switch, the link from a node that is attached to it, and back.
pub type Hosts = BTreeMap<Vertex, [LinkSettings; 2]>;

/// Latitude and longitude, in radians.
type Coordinates = [f64; 2];

pub fn read(
    section: &Table,
    folder: &Folder,
    defaults: &LinkSettings,
    network: &mut Network,
    notes: &mut Vec<String>,
) -> Result<Hosts, Mistake> {
    section.allow(&["file"])?;
    let file = section.require("file")?;
    let (hosts, guessed, edges) = folder.read(file, |text| {
        let graph = read_graph(text)?;
        let (switches, hosts) = add_switches(&graph, network)?;
        Ok((
            hosts,
            add_links(&graph, &switches, defaults, network)?,
            graph.edges.len(),
        ))
    })?;
    if guessed > 0 {
        notes.push(format!(
            "{guessed} of the {edges} edges in {} have neither a latency nor coordinates at both ends; \
             they get [network]'s latency, {}",
            file.text()?,
            defaults.latency
        ));
    }
    Ok(hosts)
}

type Switches<'a> = BTreeMap<&'a str, (Vertex, Option<Coordinates>)>;

fn add_switches<'a>(
    graph: &'a Graph,
    network: &mut Network,
) -> Result<(Switches<'a>, Hosts), Flaw> {
    let mut uses = BTreeMap::<String, usize>::new();
    for vertex in &graph.vertices {
        let id = vertex.require("id")?;
        for word in [Some(id), vertex.get("label").filter(|&label| label != id)]
            .into_iter()
            .flatten()
        {
            *uses.entry(word.to_lowercase()).or_default() += 1;
        }
    }
    let (mut switches, mut hosts) = (Switches::new(), Hosts::new());
    for vertex in &graph.vertices {
        let id = vertex.require("id")?;
        let label = vertex.get("label").unwrap_or(id);
        let is_taken = || {
            network
                .named(label)
                .iter()
                .any(|&other| network.name(other) == label)
        };
        let is_unique = uses[&label.to_lowercase()] == 1 && !is_taken();
        let switch = network.add_vertex(&if is_unique {
            label.into()
        } else {
            format!("{label}#{id}")
        });
        network.add_alias(label, switch);
        network.add_alias(id, switch);
        if switches
            .insert(id, (switch, coordinates(vertex)?))
            .is_some()
        {
            return Err(Flaw::new(
                vertex.line,
                format!("a second vertex has the id {id}"),
            ));
        }
        let [up, down] = ["host_bandwidth_up", "host_bandwidth_down"].map(|name| {
            let capacity = vertex
                .read(name, quantity(parse_capacity))?
                .unwrap_or(Capacity::Unlimited);
            Ok(LinkSettings {
                capacity,
                ..LinkSettings::instant()
            })
        });
        hosts.insert(switch, [up?, down?]);
    }
    Ok((switches, hosts))
}

/// Returns how many edges took the default latency.
fn add_links(
    graph: &Graph,
    switches: &Switches,
    defaults: &LinkSettings,
    network: &mut Network,
) -> Result<usize, Flaw> {
    let mut guessed = 0;
    for edge in &graph.edges {
        let [source, target] = ["source", "target"].map(|end| {
            edge.require(end)?;
            edge.read(end, |id| {
                switches
                    .get(id)
                    .copied()
                    .ok_or(format!("no vertex has the id {id}"))
            })
        });
        let Some(((from, here), (to, there))) = source?.zip(target?) else {
            continue;
        };
        let given = edge.read("latency", quantity(parse_duration))?;
        // A loop means something only in Shadow's files, where it has a latency.
        if from == to && given.is_none() {
            continue;
        }
        let settings = defaults.with(&LinkChange {
            latency: given.or(here.zip(there).map(great_circle_delay)),
            jitter: edge.read("jitter", quantity(parse_duration))?,
            capacity: edge.read("linkspeedraw", raw_rate)?,
            loss: edge
                .read("packet_loss", quantity(parse_probability))?
                .map(Loss::Independent),
            ..LinkChange::default()
        });
        guessed += usize::from(given.is_none() && here.zip(there).is_none());
        let back = Some(settings.clone()).filter(|_| !graph.is_directed && from != to);
        network.links.push(Link {
            between: [from, to],
            is_attachment: false,
            directions: [Some(settings), back],
        });
    }
    Ok(guessed)
}

fn quantity<T>(parse: fn(&str) -> Result<T, String>) -> impl Fn(&str) -> Result<T, String> {
    move |text| parse(text).map_err(|predicate| format!("{text:?} {predicate}"))
}

fn raw_rate(text: &str) -> Result<Capacity, String> {
    let bits = format!("{:.0}", number(text)?)
        .parse()
        .ok()
        .and_then(NonZero::new);
    bits.map(|bits| Capacity::Rate(BitRate(bits)))
        .ok_or(format!("{text} is not a rate in bit/s"))
}

fn coordinates(vertex: &Item) -> Result<Option<Coordinates>, Flaw> {
    let [latitude, longitude] = [("latitude", 90.0), ("longitude", 360.0)].map(|(name, limit)| {
        vertex.read(name, |text| match number(text)? {
            degrees if degrees.abs() <= limit => Ok(degrees.to_radians()),
            _ => Err(format!("{text} is beyond ±{limit} degrees")),
        })
    });
    Ok(latitude?.zip(longitude?).map(Coordinates::from))
}

/// By the haversine formula.
#[expect(
    clippy::cast_possible_truncation,
    clippy::cast_sign_loss,
    reason = "it is from 0 to 0.1 s"
)]
fn great_circle_delay((a, b): (Coordinates, Coordinates)) -> Span {
    let haversine = |angle: f64| (angle / 2.0).sin().powi(2);
    let chord = haversine(b[0] - a[0]) + a[0].cos() * b[0].cos() * haversine(b[1] - a[1]);
    let metres = 2.0 * EARTH_RADIUS_METRES * chord.sqrt().min(1.0).asin();
    Span::from_nanos((metres * NANOS_PER_METRE).round() as u64)
}
