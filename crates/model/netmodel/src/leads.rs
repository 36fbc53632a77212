//! How far ahead of the senders each place may be worked.
//!
//! No frame reaches a place sooner than its *lead* after it was sent. So once every frame sent
//! before some time is known, the steps at that place are certain up to that time plus the lead.
//! Along any pipe, the lead grows by no more than the pipe's delay. Steps that are taken in the
//! order of their time less their lead therefore still come after all their causes.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use vtsim_plan::{LinkSettings, Span, Vertex};

use crate::pipe::{Pipe, Place};

#[derive(Default)]
pub struct Leads {
    /// For each vertex, as a frame arrives there. Empty if nothing is worked ahead.
    at: Vec<Span>,
    /// For each interface, of the mesh or the air.
    door: Vec<Span>,
}

impl Leads {
    /// None is as much as `most`. `shared` are the settings of the mesh and the air.
    pub fn new<'a>(
        pipes: &[Pipe],
        shared: impl Iterator<Item = &'a LinkSettings>,
        [interfaces, vertices]: [usize; 2],
        most: Span,
    ) -> Self {
        let across = shared.map(LinkSettings::least_delay).fold(most, Ord::min);
        let mut door = vec![across; interfaces];
        let mut outlets: Vec<Vec<(Vertex, Span)>> = vec![Vec::new(); vertices];
        for pipe in pipes {
            let delay = pipe.settings.least_delay();
            match (pipe.tail, pipe.head) {
                (Place::At(from), Place::At(to)) => outlets[from.index()].push((to, delay)),
                (Place::Air(_), head) => {
                    let door = &mut door[head.vertex().index()];
                    *door = delay.min(*door);
                }
                _ => {}
            }
        }
        let mut at = door.clone();
        at.resize(vertices, most);
        let from_nodes = outlets[..interfaces].iter().flatten();
        let mut frontier: BinaryHeap<_> = from_nodes
            .map(|&(to, delay)| Reverse((delay, to)))
            .collect();
        while let Some(Reverse((lead, vertex))) = frontier.pop() {
            if lead < at[vertex.index()] {
                at[vertex.index()] = lead;
                // Only switches forward.
                let onward = outlets[vertex.index()]
                    .iter()
                    .filter(|_| vertex.index() >= interfaces);
                frontier.extend(onward.map(|&(to, delay)| Reverse((lead + delay, to))));
            }
        }
        Self { at, door }
    }

    /// For a packet that comes out of a pipe there.
    pub fn arriving(&self, place: Place) -> Span {
        let lead = match place {
            Place::At(vertex) => self.at.get(vertex.index()),
            Place::Door(node) => self.door.get(node.index()),
            Place::Air(_) => None,
        };
        // A frame that is sent at the very time up to which all are known must not be overtaken.
        lead.map_or(Span::ZERO, |lead| lead.less(Span::from_nanos(1)))
    }

    /// For a packet that enters a pipe there.
    pub fn leaving(&self, place: Place) -> Span {
        match place {
            Place::At(vertex) if vertex.index() < self.door.len() => Span::ZERO,
            _ => self.arriving(place),
        }
    }
}
