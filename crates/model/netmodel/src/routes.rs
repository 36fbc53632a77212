//! The lowest-latency paths to one destination. Only switches forward.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use vtsim_plan::{Span, Vertex};

use crate::pipe::{Pipe, PipeId};

/// For each vertex, the wired pipes into it, each with where it starts.
pub type Inlets = Vec<Vec<(Vertex, PipeId)>>;

#[derive(Clone, Copy)]
pub struct Route {
    pub first: PipeId,
    least_delay: Span,
    /// The time to send a byte over every hop.
    picos_per_byte: u64,
}

impl Route {
    pub fn least_delay(self, bytes: u32) -> Span {
        self.least_delay + Span::from_nanos(self.picos_per_byte.saturating_mul(bytes.into()) / 1000)
    }
}

/// The route from each vertex to `to` over the pipes that `is_usable`. Of two with equal latency
/// the one with fewer hops wins, and then the one that starts on the earlier link.
pub fn routes_to(
    to: Vertex,
    interfaces: usize,
    inlets: &Inlets,
    pipes: &[Pipe],
    is_usable: impl Fn(&Pipe) -> bool,
) -> Vec<Option<Route>> {
    let mut routes: Vec<Option<Route>> = vec![None; inlets.len()];
    let mut costs = vec![(Span::FOREVER, 0, PipeId(0)); inlets.len()];
    costs[to.index()].0 = Span::ZERO;
    let mut frontier = BinaryHeap::from([Reverse((costs[to.index()], to))]);
    while let Some(Reverse((cost, vertex))) = frontier.pop() {
        if cost != costs[vertex.index()] {
            continue;
        }
        let onward = routes[vertex.index()].map_or((Span::ZERO, 0), |route| {
            (route.least_delay, route.picos_per_byte)
        });
        for &(from, id) in &inlets[vertex.index()] {
            let settings = &pipes[id.0].settings;
            let cost = (cost.0 + settings.latency, cost.1 + 1_u32, id);
            if cost < costs[from.index()] && is_usable(&pipes[id.0]) {
                costs[from.index()] = cost;
                routes[from.index()] = Some(Route {
                    first: id,
                    least_delay: onward.0 + settings.least_delay(),
                    picos_per_byte: onward.1
                        + settings.rate().map_or(0, |rate| 8_000_000_000_000 / rate.0),
                });
                if from.index() >= interfaces {
                    frontier.push(Reverse((cost, from)));
                }
            }
        }
    }
    routes
}
