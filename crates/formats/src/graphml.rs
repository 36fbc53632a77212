//! GraphML. An attribute is known by its key's `attr.name`, never by the key's id.

use std::collections::BTreeMap;

use roxmltree::{Document, Node};

use crate::Flaw;
use crate::graph::{Graph, Item};

/// The XML parser recurses.
const MAX_DEPTH: usize = 100;

fn children<'a, 'text>(
    parent: Node<'a, 'text>,
    tag: &'static str,
) -> impl Iterator<Item = Node<'a, 'text>> {
    parent
        .children()
        .filter(move |child| child.has_tag_name(tag))
}

pub fn read(text: &str) -> Result<Graph, Flaw> {
    let breaks: Vec<usize> = text.match_indices('\n').map(|(at, _)| at).collect();
    let line_at = |offset: usize| breaks.partition_point(|&at| at < offset) + 1;
    if let Some(offset) = too_deep_at(text) {
        return Err(Flaw::new(
            line_at(offset),
            format!("elements are nested over {MAX_DEPTH} deep"),
        ));
    }
    // XML allows nothing before its declaration, but files have it.
    let skipped = text.len() - text.trim_start().len();
    let document = Document::parse(&text[skipped..]).map_err(|error| {
        Flaw::new(
            error.pos().row as usize + line_at(skipped) - 1,
            format!("this is not well-formed XML: {error}"),
        )
    })?;
    let line_of = |node: Node| line_at(skipped + node.range().start);
    let root = document.root_element();
    let keys = children(root, "key").filter_map(|key| Some((key.attribute("id")?, key)));
    let keys: BTreeMap<&str, Node> = keys.collect();
    let Some(graph) = children(root, "graph").next() else {
        return Ok(Graph::default());
    };
    let read_item = |element: Node| {
        let mut item = Item::at(line_of(element));
        for name in ["id", "source", "target"] {
            item.add(name, element.attribute(name).unwrap_or_default(), item.line);
        }
        let given = children(element, "data")
            .filter_map(|data| Some((*keys.get(data.attribute("key")?)?, data)));
        let applies = |key: &Node| {
            key.attribute("for")
                .is_none_or(|kind| kind == "all" || element.has_tag_name(kind))
        };
        let defaults = keys
            .values()
            .copied()
            .filter(applies)
            .filter_map(|key| Some((key, children(key, "default").next()?)));
        for (key, value) in given.chain(defaults) {
            item.add(
                key.attribute("attr.name").unwrap_or_default(),
                value.text().unwrap_or_default(),
                line_of(value),
            );
        }
        item
    };
    Ok(Graph {
        is_directed: graph.attribute("edgedefault") == Some("directed"),
        vertices: children(graph, "node").map(read_item).collect(),
        edges: children(graph, "edge").map(read_item).collect(),
    })
}

/// Judged from the angle brackets alone.
fn too_deep_at(text: &str) -> Option<usize> {
    let mut depth: usize = 0;
    text.as_bytes().windows(2).position(|pair| {
        match pair {
            b"</" | b"/>" => depth = depth.saturating_sub(1),
            [b'<', next] if !b"!?".contains(next) => depth += 1,
            _ => {}
        }
        depth > MAX_DEPTH
    })
}
