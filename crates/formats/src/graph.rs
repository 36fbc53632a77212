//! A graph's vertices and edges with their attributes, whichever format they came in.

use std::collections::BTreeMap;

use crate::{Flaw, gml, graphml};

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
    pub(crate) attributes: BTreeMap<String, (String, usize)>,
}

impl Item {
    pub(crate) fn at(line: usize) -> Self {
        Self {
            line,
            attributes: BTreeMap::new(),
        }
    }

    /// The first value of a name stands.
    pub(crate) fn add(&mut self, name: &str, value: &str, line: usize) {
        self.attributes
            .entry(name.to_lowercase())
            .or_insert((value.trim().into(), line));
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
