//! Which nodes can reach each other, and how long that takes.
//!
//! Nodes do not forward in the model, so a path is a single link. No node has a path to itself.

use std::collections::BTreeMap;

use vtsim_plan::{Network, NodeId, Span};

#[derive(Debug)]
pub enum Paths {
    Mesh { nodes: usize, latency: Span },
    Links(Vec<Inbound>),
}

/// The links into one node.
#[derive(Clone, Debug)]
pub struct Inbound {
    latency_from: BTreeMap<NodeId, Span>,
    least_latency: Span,
}

impl Paths {
    pub fn new(network: &Network, nodes: usize) -> Self {
        let links = match *network {
            Network::Mesh { latency } => return Self::Mesh { nodes, latency },
            Network::Links(ref links) => links,
        };
        let unlinked = Inbound {
            latency_from: BTreeMap::new(),
            least_latency: Span::FOREVER,
        };
        let mut inbound = vec![unlinked; nodes];
        for link in links {
            let [a, b] = link.between;
            for (from, to) in [(a, b), (b, a)] {
                let into = &mut inbound[to.index()];
                into.latency_from.insert(from, link.latency);
                into.least_latency = into.least_latency.min(link.latency);
            }
        }
        Self::Links(inbound)
    }

    pub fn latency(&self, from: NodeId, to: NodeId) -> Option<Span> {
        match self {
            Self::Mesh { nodes, latency } => {
                (from != to && from.max(to).index() < *nodes).then_some(*latency)
            }
            Self::Links(inbound) => inbound.get(to.index())?.latency_from.get(&from).copied(),
        }
    }

    pub fn least_latency_into(&self, to: NodeId) -> Span {
        let least = match self {
            Self::Mesh { nodes, latency } => {
                (*nodes > 1 && to.index() < *nodes).then_some(*latency)
            }
            Self::Links(inbound) => inbound.get(to.index()).map(|into| into.least_latency),
        };
        least.unwrap_or(Span::FOREVER)
    }
}
