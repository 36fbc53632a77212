//! For every interface at once, the sender that is nearest to it over the wires.
//!
//! One search starts from all the senders. It takes any path, and not only the routes, so what it
//! finds is a lower bound. That is exact unless jitter or a rate makes a path quicker than one of
//! less latency.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use vtsim_plan::{ETHERNET_HEADER_BYTES, Span, Vertex};

use crate::pipe::{Pipe, PipeId};
use crate::routes::Transit;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sender {
    /// Of the shortest frame.
    pub delay: Span,
    pub vertex: Vertex,
}

/// A sender's frame as it reaches some vertex.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Arrival {
    sender: Sender,
    at: Vertex,
    /// Its sender, which it may not come back to. Or its first switch, if it has passed by that
    /// one's hairpin, and so may not go to a node there.
    origin: Vertex,
    has_crossed_hairpin: bool,
}

/// None for an interface that no wire leads to from another.
pub fn senders(
    wired: &[Pipe],
    hairpins: &BTreeMap<Vertex, PipeId>,
    [interfaces, vertices]: [usize; 2],
) -> Vec<Option<Sender>> {
    let is_switch = |vertex: Vertex| vertex.index() >= interfaces;
    let mut outlets = vec![Vec::new(); vertices];
    let mut frontier = BinaryHeap::new();
    let mut nearest = vec![None::<Sender>; interfaces];
    let mut reach = |arrival: Arrival, frontier: &mut BinaryHeap<_>| {
        let Some(known) = nearest.get_mut(arrival.at.index()) else {
            return frontier.push(Reverse(arrival));
        };
        if arrival.at != arrival.origin && known.is_none_or(|it| arrival.sender < it) {
            *known = Some(arrival.sender);
        }
    };
    for pipe in wired.iter().filter(|pipe| pipe.settings.up) {
        let (from, at) = (pipe.tail.vertex(), pipe.head.vertex());
        let delay = Transit::over(&pipe.settings).time_for(ETHERNET_HEADER_BYTES);
        if is_switch(from) {
            outlets[from.index()].push((at, delay));
            continue;
        }
        let mut arrival = Arrival {
            sender: Sender {
                delay,
                vertex: from,
            },
            at,
            origin: from,
            has_crossed_hairpin: false,
        };
        if let Some(hairpin) = hairpins.get(&at).filter(|_| is_switch(at)) {
            let mut crossed = arrival;
            crossed.sender.delay += wired[hairpin.0].settings.least_delay();
            crossed.has_crossed_hairpin = true;
            reach(crossed, &mut frontier);
            arrival.origin = at;
        }
        reach(arrival, &mut frontier);
    }
    // A receiver rules out two origins, itself and its switch, so each switch keeps the first three.
    let mut origins = vec![[[None; 3]; 2]; vertices - interfaces];
    while let Some(Reverse(arrival)) = frontier.pop() {
        let of_switch = &mut origins[arrival.at.index() - interfaces];
        let mut known = of_switch[usize::from(arrival.has_crossed_hairpin)].iter_mut();
        match known.find(|origin| origin.is_none_or(|origin| origin == arrival.origin)) {
            Some(free @ None) => *free = Some(arrival.origin),
            _ => continue,
        }
        for &(at, delay) in &outlets[arrival.at.index()] {
            let may_go = match is_switch(at) {
                true => !arrival.has_crossed_hairpin,
                false => arrival.origin != arrival.at,
            };
            if may_go {
                let mut next = Arrival { at, ..arrival };
                next.sender.delay += delay;
                reach(next, &mut frontier);
            }
        }
    }
    nearest
}
