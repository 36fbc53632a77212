//! Gathers what a parser finds into a graph of bounded size.

use std::collections::BTreeSet;
use std::sync::Arc;

use vtsim_plan::{MAX_LINKS, MAX_SWITCHES};

use super::items::{Attribute, DRAWN_LABEL, Graph, Item};
use crate::flaw::Flaw;

/// How deep a parser lets lists or elements nest.
pub const MAX_DEPTH: usize = 100;
const MAX_VALUE_BYTES: usize = 255;
const MAX_NAME_BYTES: usize = 64;
const MAX_WANTED_NAMES: usize = 32;
/// The Topology Zoo's and Shadow's. A value that is too long is refused; under any other name it is
/// some other tool's data, and is skipped.
const STANDARD_NAMES: [&str; 12] = [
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
const TOOL_NAMES: [&str; 3] = ["name", "directed", DRAWN_LABEL];

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Vertex,
    Edge,
}

impl Kind {
    /// Both formats have the same words for them.
    pub fn called(word: &str) -> Option<Self> {
        let kinds = [("node", Self::Vertex), ("edge", Self::Edge)];
        kinds
            .into_iter()
            .find_map(|(name, kind)| name.eq_ignore_ascii_case(word).then_some(kind))
    }
}

#[derive(Clone, Copy)]
pub struct ItemId {
    kind: Kind,
    index: usize,
}

/// Of an attribute that is kept.
#[derive(Clone)]
struct Name(Arc<str>);

pub struct Builder {
    graph: Graph,
    is_from_yed: bool,
    is_wanted: fn(&str) -> bool,
    fixed_names: Vec<Name>,
    wanted_names: Vec<Name>,
    defaults: Vec<(Kind, Attribute)>,
    notes: Vec<String>,
}

impl Name {
    fn with(&self, value: &str, line: usize) -> Result<Option<Attribute>, Flaw> {
        let (name, value) = (self.0.clone(), value.trim());
        if value.len() <= MAX_VALUE_BYTES {
            let value = value.into();
            Ok(Some(Attribute { name, value, line }))
        } else if STANDARD_NAMES.contains(&&*name) {
            let cause = format!("this {name} is over {MAX_VALUE_BYTES} bytes long");
            Err(Flaw::new(line, cause))
        } else {
            Ok(None)
        }
    }
}

impl Builder {
    pub fn new(is_wanted: fn(&str) -> bool) -> Self {
        let fixed_names = STANDARD_NAMES.into_iter().chain(TOOL_NAMES);
        Self {
            graph: Graph::default(),
            is_from_yed: false,
            is_wanted,
            fixed_names: fixed_names.map(|name| Name(name.into())).collect(),
            wanted_names: Vec::new(),
            defaults: Vec::new(),
            notes: Vec::new(),
        }
    }

    pub fn mark_directed(&mut self) {
        self.graph.is_directed = true;
    }

    pub fn mark_from_yed(&mut self) {
        self.is_from_yed = true;
    }

    pub fn note_once(&mut self, note: &str) {
        if !self.notes.iter().any(|earlier| earlier == note) {
            self.notes.push(note.into());
        }
    }

    /// None if attributes of that name are not kept. A wanted name keeps its case, which tells
    /// `Mbps` from `MBps`.
    fn name(&mut self, word: &str) -> Option<Name> {
        let mut fixed = self.fixed_names.iter();
        let known = fixed
            .find(|name| name.0.eq_ignore_ascii_case(word))
            .or_else(|| self.wanted_names.iter().find(|name| *name.0 == *word));
        if known.is_some() || word.len() > MAX_NAME_BYTES || !(self.is_wanted)(word) {
            return known.cloned();
        }
        if self.wanted_names.len() == MAX_WANTED_NAMES {
            self.note_once(&format!(
                "over {MAX_WANTED_NAMES} attributes may describe a link, and the later ones are \
                 ignored; remove those that you do not need"
            ));
            return None;
        }
        self.wanted_names.push(Name(word.into()));
        self.wanted_names.last().cloned()
    }

    pub fn keeps(&mut self, word: &str) -> bool {
        self.name(word).is_some()
    }

    fn attribute(
        &mut self,
        word: &str,
        value: &str,
        line: usize,
    ) -> Result<Option<Attribute>, Flaw> {
        self.name(word)
            .map_or(Ok(None), |name| name.with(value, line))
    }

    fn items(&mut self, kind: Kind) -> &mut Vec<Item> {
        match kind {
            Kind::Vertex => &mut self.graph.vertices,
            Kind::Edge => &mut self.graph.edges,
        }
    }

    pub fn begin_item(&mut self, kind: Kind, line: usize) -> Result<ItemId, Flaw> {
        let (most, name) = match kind {
            Kind::Vertex => (MAX_SWITCHES, "vertices"),
            Kind::Edge => (MAX_LINKS, "edges"),
        };
        let index = self.items(kind).len();
        if index >= most {
            return Err(Flaw::new(line, format!("there are over {most} {name}")));
        }
        self.items(kind).push(Item {
            line,
            ..Item::default()
        });
        Ok(ItemId { kind, index })
    }

    pub fn describe(
        &mut self,
        item: ItemId,
        word: &str,
        value: &str,
        line: usize,
    ) -> Result<(), Flaw> {
        if let Some(attribute) = self.attribute(word, value, line)? {
            self.items(item.kind)[item.index].add(attribute);
        }
        Ok(())
    }

    /// An item may have several, some of them blank, and each may run over lines.
    pub fn add_drawn_label(&mut self, item: ItemId, text: &str, line: usize) -> Result<(), Flaw> {
        let words: Vec<_> = text.split_whitespace().take(MAX_VALUE_BYTES).collect();
        if words.is_empty() {
            return Ok(());
        }
        self.describe(item, DRAWN_LABEL, &words.join(" "), line)
    }

    /// The last default of a name stands.
    pub fn set_default(
        &mut self,
        kind: Kind,
        word: &str,
        value: &str,
        line: usize,
    ) -> Result<(), Flaw> {
        if let Some(attribute) = self.attribute(word, value, line)? {
            self.defaults
                .retain(|(of, earlier)| *of != kind || !earlier.is_called(word));
            self.defaults.push((kind, attribute));
        }
        Ok(())
    }

    pub fn finish(mut self) -> (Graph, Vec<String>) {
        for kind in [Kind::Vertex, Kind::Edge] {
            let defaults = self.defaults.iter().filter(|(of, _)| *of == kind);
            let defaults: Arc<[_]> = defaults.map(|(_, default)| default.clone()).collect();
            for item in self.items(kind) {
                item.defaults = defaults.clone();
            }
        }
        if self.is_from_yed && self.graph.is_directed {
            self.make_drawn_edges_two_way();
        }
        (self.graph, self.notes)
    }

    /// yEd calls every drawing directed. Only an edge that says so itself, or has another drawn
    /// against it, is meant that way.
    fn make_drawn_edges_two_way(&mut self) {
        fn ends(edge: &Item) -> (Option<&str>, Option<&str>) {
            (edge.get("source"), edge.get("target"))
        }
        let edges = &mut self.graph.edges;
        let drawn: BTreeSet<_> = edges.iter().map(ends).collect();
        let is_lone = |edge: &Item| {
            let (source, target) = ends(edge);
            edge.is_directed().is_none() && !drawn.contains(&(target, source))
        };
        let lone: Vec<usize> = (0..edges.len()).filter(|&at| is_lone(&edges[at])).collect();
        for &index in &lone {
            let edge = &mut edges[index];
            edge.own.retain(|own| !own.is_called("directed"));
            edge.add(Attribute {
                name: "directed".into(),
                value: "false".into(),
                line: edge.line,
            });
        }
        if !lone.is_empty() {
            self.notes.push(format!(
                "yEd saves every drawing as directed, so {} of the {} edges are taken as two-way; \
                 to choose, give an edge the property directed, true or false",
                lone.len(),
                edges.len()
            ));
        }
    }
}
