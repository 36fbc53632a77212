//! A graph's vertices and edges with their attributes, whichever format they came in.

use std::collections::BTreeMap;

use vtsim_plan::{MAX_LINKS, MAX_SWITCHES};

use crate::{Flaw, gml, graphml};

pub(crate) const MAX_DEPTH: usize = 100;
const MAX_VALUE_BYTES: usize = 255;
/// The attributes that mean something here. No other is kept.
const NAMES: [&str; 12] = [
    "id",
    "label",
    "source",
    "target",
    "latitude",
    "longitude",
    "latency",
    "jitter",
    "linkspeedraw",
    "packet_loss",
    "host_bandwidth_up",
    "host_bandwidth_down",
];

#[derive(Debug, Default, PartialEq)]
pub struct Graph {
    pub is_directed: bool,
    /// Each has an `id`.
    pub vertices: Vec<Item>,
    /// Each has a `source` and a `target`.
    pub edges: Vec<Item>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Item {
    pub line: usize,
    /// By name in lower case: the value, and its line.
    pub(crate) attributes: BTreeMap<&'static str, (String, usize)>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Vertex,
    Edge,
}

impl Kind {
    /// Both formats have the same words for them.
    pub(crate) fn called(word: &str) -> Option<Self> {
        let kinds = [("node", Self::Vertex), ("edge", Self::Edge)];
        kinds
            .into_iter()
            .find_map(|(name, kind)| name.eq_ignore_ascii_case(word).then_some(kind))
    }
}

pub(crate) fn known_name(word: &str) -> Option<&'static str> {
    NAMES
        .into_iter()
        .find(|name| name.eq_ignore_ascii_case(word))
}

impl Graph {
    pub(crate) fn items(&mut self, kind: Kind) -> &mut Vec<Item> {
        match kind {
            Kind::Vertex => &mut self.vertices,
            Kind::Edge => &mut self.edges,
        }
    }

    pub(crate) fn begin_item(&mut self, kind: Kind, line: usize) -> Result<(), Flaw> {
        let (most, name) = match kind {
            Kind::Vertex => (MAX_SWITCHES, "vertices"),
            Kind::Edge => (MAX_LINKS, "edges"),
        };
        if self.items(kind).len() >= most {
            return Err(Flaw::new(line, format!("there are over {most} {name}")));
        }
        self.items(kind).push(Item {
            line,
            ..Item::default()
        });
        Ok(())
    }

    /// Adds an attribute to the latest item of a kind.
    pub(crate) fn describe(
        &mut self,
        kind: Kind,
        name: &str,
        value: &str,
        line: usize,
    ) -> Result<(), Flaw> {
        self.items(kind)
            .last_mut()
            .map_or(Ok(()), |item| item.add(name, value, line))
    }
}

impl Item {
    /// The first value of a name stands.
    pub(crate) fn add(&mut self, name: &str, value: &str, line: usize) -> Result<(), Flaw> {
        match (known_name(name), value.trim()) {
            (None, _) => {}
            (Some(name), value) if value.len() > MAX_VALUE_BYTES => {
                return Err(Flaw::new(
                    line,
                    format!("this {name} is over {MAX_VALUE_BYTES} bytes long"),
                ));
            }
            (Some(name), value) => {
                self.attributes.entry(name).or_insert((value.into(), line));
            }
        }
        Ok(())
    }

    /// `name` is in lower case. An empty value counts as none.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.attributes
            .get(name)
            .map(|(value, _)| value.as_str())
            .filter(|value| !value.is_empty())
    }

    pub fn require(&self, name: &str) -> Result<&str, Flaw> {
        self.get(name)
            .ok_or_else(|| Flaw::new(self.line, format!("this has no {name}")))
    }

    pub fn read<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, Flaw> {
        let flaw = |cause| Flaw::new(self.attributes[name].1, format!("{name}: {cause}"));
        self.get(name).map(parse).transpose().map_err(flaw)
    }
}

/// GML or GraphML.
pub fn read_graph(text: &str) -> Result<Graph, Flaw> {
    let graph = if text.trim_start().starts_with('<') {
        graphml::read(text)
    } else {
        gml::read(text)
    }?;
    if graph.vertices.is_empty() {
        return Err(Flaw::new(
            1,
            "there is no graph with nodes here; this must be GML or GraphML",
        ));
    }
    Ok(graph)
}
