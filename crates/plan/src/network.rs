//! What carries frames between the nodes.

use serde::{Deserialize, Serialize};

use crate::{NodeId, Span};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Network {
    /// Every pair of nodes is joined directly.
    Mesh { latency: Span },
    /// Only these carry frames. No pair appears twice.
    Links(Vec<Link>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Link {
    pub between: [NodeId; 2],
    /// One way.
    pub latency: Span,
}

impl Network {
    pub fn has_instant_link(&self) -> bool {
        match self {
            Self::Mesh { latency } => *latency == Span::ZERO,
            Self::Links(links) => links.iter().any(|link| link.latency == Span::ZERO),
        }
    }
}
