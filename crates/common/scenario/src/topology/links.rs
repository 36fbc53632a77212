//! Makes each edge a link.

use vtsim_formats::{Flaw, Graph, Item};
use vtsim_plan::{Link, LinkChange, LinkSettings, Loss, Network, Span, Vertex};

use super::geography::{self, Place, fibre_delay};
use super::measures::Measures;
use super::switches::Switches;

/// How many edges there are, and how many of them deserve a note.
#[derive(Default)]
pub struct Tally {
    edges: usize,
    without_latency: usize,
    with_too_much_jitter: usize,
}

impl Tally {
    pub fn notes(&self, file: &str, defaults: &LinkSettings) -> Vec<String> {
        let (mut notes, edges) = (Vec::new(), self.edges);
        if self.without_latency > 0 {
            notes.push(format!(
                "{} of the {edges} edges in {file} have neither a latency nor coordinates at both ends; \
                 they get [network]'s latency, {}",
                self.without_latency, defaults.latency
            ));
        }
        if self.with_too_much_jitter > 0 {
            notes.push(format!(
                "{} of the {edges} edges in {file} have more jitter than latency, which raises their \
                 mean delay, since a delay stops at zero; lower the jitter",
                self.with_too_much_jitter
            ));
        }
        notes
    }
}

pub fn add(
    graph: &Graph,
    switches: &Switches,
    measures: &mut Measures,
    defaults: &LinkSettings,
    network: &mut Network,
) -> Result<Tally, Flaw> {
    let mut tally = Tally {
        edges: graph.edges.len(),
        ..Tally::default()
    };
    for edge in &graph.edges {
        let (from, here) = end(edge, "source", switches)?;
        let (to, there) = end(edge, "target", switches)?;
        let given = measures.latency(edge)?;
        // A loop means something only in Shadow's files, where it has a latency.
        if from == to && given.is_none() {
            continue;
        }
        let change = LinkChange {
            latency: given.or_else(|| derived_latency(edge, [here, there], measures)),
            jitter: measures.jitter(edge)?,
            capacity: measures.rate(edge)?,
            loss: measures.loss(edge)?.map(Loss::Independent),
            ..LinkChange::default()
        };
        if change.capacity.is_none() {
            measures.ignore_rate_lookalikes(edge);
        }
        let settings = defaults.with(&change);
        tally.without_latency += usize::from(change.latency.is_none());
        tally.with_too_much_jitter += usize::from(settings.jitter > settings.latency);
        let back = Some(settings.clone()).filter(|_| !graph.is_one_way(edge) && from != to);
        network.links.push(Link {
            between: [from, to],
            is_attachment: false,
            directions: [Some(settings), back],
        });
    }
    Ok(tally)
}

fn end(edge: &Item, name: &str, switches: &Switches) -> Result<(Vertex, Place), Flaw> {
    let id = edge.require(name)?;
    let missing = || format!("no vertex has the id {id}");
    let found = edge.read(name, |id| switches.get(id).copied().ok_or_else(missing))?;
    found.ok_or_else(|| Flaw::new(edge.line, missing()))
}

/// From the edge's length, or else from where its ends are.
fn derived_latency(edge: &Item, ends: [Place; 2], measures: &mut Measures) -> Option<Span> {
    let length = geography::topohub_distance(edge, ends).or_else(|| measures.distance(edge));
    if length.is_none() {
        measures.ignore_latency_lookalikes(edge);
    }
    length.or(geography::distance(ends)).map(fibre_delay)
}
