//! A graph's vertices and edges with their attributes, whichever format they came in.
//!
//! `gml` and `graphml` parse, and tell a `builder` what they find. `foreign` names the formats that
//! are not read.

mod builder;
mod foreign;
mod gml;
mod graphml;
mod item;

use builder::Builder;
pub use item::{Attribute, DRAWN_LABEL, Item};

use crate::Flaw;

const MAX_DEPTH: usize = 100;

#[derive(Debug, Default, PartialEq)]
pub struct Graph {
    /// An edge may say otherwise: see [`Graph::is_one_way`].
    pub is_directed: bool,
    /// Each has an `id`.
    pub vertices: Vec<Item>,
    /// Each has a `source` and a `target`.
    pub edges: Vec<Item>,
}

#[derive(Debug, PartialEq)]
pub struct GraphFile {
    pub graph: Graph,
    pub is_graphml: bool,
    /// What was skipped, or not taken as written.
    pub notes: Vec<String>,
}

impl Graph {
    pub fn is_one_way(&self, edge: &Item) -> bool {
        edge.is_directed().unwrap_or(self.is_directed)
    }
}

/// GML or GraphML, with the attributes of the Topology Zoo and Shadow.
pub fn read_graph(text: &str) -> Result<Graph, Flaw> {
    read_graph_file(text, |_| false).map(|file| file.graph)
}

/// Also keeps each attribute whose name `is_wanted`.
pub fn read_graph_file(text: &str, is_wanted: fn(&str) -> bool) -> Result<GraphFile, Flaw> {
    let is_graphml = text.trim_start().starts_with('<');
    let parse = if is_graphml { graphml::read } else { gml::read };
    let mut builder = Builder::new(is_wanted);
    let parsed = parse(text, &mut builder);
    let (graph, notes) = builder.finish();
    if graph.vertices.is_empty() {
        if let Some(cause) = foreign::refusal(text) {
            return Err(Flaw::new(1, cause));
        }
        parsed?;
        return Err(Flaw::new(
            1,
            "there is no graph with nodes here; this must be GML or GraphML",
        ));
    }
    parsed?;
    Ok(GraphFile {
        graph,
        is_graphml,
        notes,
    })
}

/// In any of the ways that tools write whether something is directed.
fn direction(word: &str) -> Option<bool> {
    match word.trim().to_ascii_lowercase().as_str() {
        "1" | "true" | "directed" => Some(true),
        "0" | "false" | "undirected" => Some(false),
        _ => None,
    }
}
