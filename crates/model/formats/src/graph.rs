//! A graph's vertices and edges with their attributes, whichever format they came in.
//!
//! `gml` and `graphml` parse, and tell a `builder` what they find. It makes the [`Graph`] that
//! `items` defines.

mod builder;
mod gml;
mod graphml;
mod items;

use builder::Builder;
pub use items::{Attribute, DRAWN_LABEL, Graph, Item};

use crate::flaw::Flaw;

#[derive(Debug, PartialEq)]
pub struct GraphFile {
    pub graph: Graph,
    pub is_graphml: bool,
    /// What was skipped, or not taken as written.
    pub notes: Vec<String>,
}

/// GML or GraphML, with the attributes of the Topology Zoo and Shadow. Any other attribute is kept
/// if its name `is_wanted`.
pub fn read_graph_file(text: &str, is_wanted: fn(&str) -> bool) -> Result<GraphFile, Flaw> {
    let is_graphml = text.trim_start().starts_with('<');
    let parse = if is_graphml { graphml::read } else { gml::read };
    let mut builder = Builder::new(is_wanted);
    let parsed = parse(text, &mut builder);
    let (graph, notes) = builder.finish();
    if graph.vertices.is_empty() {
        let Flaw { line, cause } = parsed
            .err()
            .unwrap_or(Flaw::new(1, "there is no graph with nodes here"));
        return Err(Flaw::new(
            line,
            format!("a topology must be GML or GraphML: {cause}"),
        ));
    }
    parsed?;
    Ok(GraphFile {
        graph,
        is_graphml,
        notes,
    })
}
