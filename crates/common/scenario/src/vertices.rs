//! Finds the node, interface or switch that a value names.

use vtsim_plan::{Network, Vertex, suggestion};

use crate::document::Value;
use crate::error::Mistake;

/// The one vertex of those that `may_be` which `value` names.
pub fn find(
    network: &Network,
    value: Value,
    kind: &str,
    may_be: impl Fn(Vertex) -> bool,
) -> Result<Vertex, Mistake> {
    let name = value.quantity(|text| Ok(text.to_owned()))?;
    let found: Vec<Vertex> = network
        .named(&name)
        .iter()
        .copied()
        .filter(|&vertex| may_be(vertex))
        .collect();
    let exact = found.iter().find(|&&vertex| network.name(vertex) == name);
    match (exact, &found[..]) {
        (Some(&vertex), _) | (None, &[vertex]) => Ok(vertex),
        (None, []) => {
            let names = (0..)
                .map(Vertex)
                .zip(&network.names)
                .filter(|(vertex, _)| may_be(*vertex));
            let hint = suggestion(&name, names.map(|(_, name)| name.as_str()));
            Err(value.mistake(format!("there is no {kind} {name:?}{hint}")))
        }
        (None, several) => Err(value.mistake(network.ambiguity(&name, several))),
    }
}

pub fn find_any(network: &Network, value: Value) -> Result<Vertex, Mistake> {
    find(network, value, "node or switch", |_| true)
}
