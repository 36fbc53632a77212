//! For `--tcp`: when every clock must stand, so that the nodes' connections can be read, and which
//! of them have changed.

use std::collections::BTreeMap;

use vtsim_plan::{NodeId, Span, VirtualTime};
use vtsim_protocol::cards::{TcpConnection, TcpSample};

use super::node::Node;
use crate::introspection::Kernel;

/// A shorter `sample` of the network's takes its place.
const MAX_PERIOD: Span = Span::from_millis(10);
/// Of all nodes together, between two looks.
const MAX_KEPT_PAGES: usize = 40_000;

#[derive(Default)]
struct Watched {
    kernel: Option<Kernel>,
    /// These two are as of the last look.
    cpu: Span,
    connections: Vec<TcpConnection>,
}

pub struct TcpWatch {
    /// None if the run does not watch.
    period: Option<Span>,
    next: VirtualTime,
    nodes: BTreeMap<NodeId, Watched>,
}

impl TcpWatch {
    pub fn new(is_on: bool, sample_period: Span) -> Self {
        Self {
            period: is_on.then_some(sample_period.min(MAX_PERIOD)),
            next: VirtualTime::NEVER,
            nodes: BTreeMap::new(),
        }
    }

    pub fn is_on(&self) -> bool {
        self.period.is_some()
    }

    pub fn next_look(&self) -> VirtualTime {
        self.next
    }

    /// Every clock stands, and no node acts before `quiet_until`. So an idle stretch costs no look.
    pub fn plan_look(&mut self, quiet_until: VirtualTime) {
        if let Some(period) = self.period.filter(|_| quiet_until != VirtualTime::NEVER) {
            let periods = quiet_until.as_nanos() / period.as_nanos() + 1;
            let next = VirtualTime::from_nanos(periods.saturating_mul(period.as_nanos()));
            self.next = self.next.min(next);
        }
    }

    /// Every clock stands at [`TcpWatch::next_look`], and the nodes' statuses are fresh.
    pub fn look(&mut self, nodes: &[Node]) -> Vec<TcpSample> {
        let time = std::mem::replace(&mut self.next, VirtualTime::NEVER);
        let (mut samples, mut kept_pages) = (Vec::new(), 0);
        for node in nodes {
            let watched = self.nodes.entry(node.id()).or_default();
            if std::mem::replace(&mut watched.cpu, node.status().cpu) != watched.cpu {
                watched.kernel = watched.kernel.take().or_else(|| node.open_kernel());
                let now = watched.kernel.as_mut().map(Kernel::connections);
                let before = std::mem::replace(&mut watched.connections, now.unwrap_or_default());
                let changed = watched.connections.iter();
                let changed = changed.filter(|it| before.binary_search(it).is_err());
                samples.extend(changed.map(|&connection| TcpSample {
                    time,
                    node: node.id(),
                    connection,
                }));
            }
            kept_pages += watched.kernel.as_ref().map_or(0, Kernel::pages);
            watched.kernel.take_if(|_| kept_pages > MAX_KEPT_PAGES);
        }
        samples
    }

    /// Call it before the node's domain goes, which its mapped pages would keep alive.
    pub fn forget(&mut self, id: NodeId) {
        self.nodes.remove(&id);
    }
}
