//! The lowest-latency paths over the wires. Only switches forward.
//!
//! Of two paths with equal latency the one with fewer hops wins, and then the one that starts on the
//! earlier link.
//!
//! A table has the route from each switch to one destination, and is made when it is first needed.
//! An interface is only ever a path's first or last vertex. So no table has a row for one, and the
//! interfaces that hang on one switch all use that switch's table.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::num::NonZero;

use vtsim_plan::{LinkSettings, Span, Vertex};

use crate::pipe::{Pipe, PipeId};

#[derive(Clone, Copy)]
pub struct Route {
    latency: Span,
    hops: NonZero<u32>,
    /// A [`PipeId`], in half the room.
    first: u32,
    pub transit: Transit,
}

/// The least time that a frame takes over some pipes.
#[derive(Clone, Copy)]
pub struct Transit {
    least_delay: Span,
    /// The time to send a byte over every hop.
    picos_per_byte: u64,
}

impl Transit {
    pub fn over(settings: &LinkSettings) -> Self {
        Self {
            least_delay: settings.least_delay(),
            picos_per_byte: settings.rate().map_or(0, |rate| 8_000_000_000_000 / rate.0),
        }
    }

    pub fn then(self, onward: Self) -> Self {
        Self {
            least_delay: self.least_delay + onward.least_delay,
            picos_per_byte: self.picos_per_byte + onward.picos_per_byte,
        }
    }

    pub fn time_for(self, bytes: u32) -> Span {
        self.least_delay + Span::from_nanos(self.picos_per_byte.saturating_mul(bytes.into()) / 1000)
    }
}

impl Route {
    fn over(id: PipeId, settings: &LinkSettings) -> Self {
        Self {
            latency: settings.latency,
            hops: NonZero::<u32>::MIN,
            first: id.0.try_into().expect("the reader limits the links"),
            transit: Transit::over(settings),
        }
    }

    fn then(self, onward: Self) -> Self {
        Self {
            latency: self.latency + onward.latency,
            hops: self.hops.saturating_add(onward.hops.get()),
            first: self.first,
            transit: self.transit.then(onward.transit),
        }
    }

    pub fn first(self) -> PipeId {
        PipeId(self.first as usize)
    }

    fn cost(self) -> (Span, NonZero<u32>, u32) {
        (self.latency, self.hops, self.first)
    }
}

/// A vertex's pipes, each with its far end.
#[derive(Clone, Default)]
struct Neighbours {
    from_switches: Vec<(Vertex, PipeId)>,
    /// These two are only for an interface. The second is in order.
    to_switches: Vec<(Vertex, PipeId)>,
    to_interfaces: Vec<(Vertex, PipeId)>,
}

pub struct Routes {
    interfaces: usize,
    /// For each vertex.
    neighbours: Vec<Neighbours>,
    /// For each pipe, the route over it alone. None while it is down.
    hops: Vec<Option<Route>>,
    /// By destination, and then by switch.
    tables: Vec<Option<Box<[Option<Route>]>>>,
}

impl Routes {
    /// Over those of the `wired` pipes that `is_usable`.
    pub fn new(
        wired: &[Pipe],
        [interfaces, vertices]: [usize; 2],
        is_usable: impl Fn(&Pipe) -> bool,
    ) -> Self {
        let mut neighbours = vec![Neighbours::default(); vertices];
        let mut hops = Vec::new();
        for (id, pipe) in (0..).map(PipeId).zip(wired) {
            let (from, to) = (pipe.tail.vertex(), pipe.head.vertex());
            match [from, to].map(|end| end.index() < interfaces) {
                [false, _] => neighbours[to.index()].from_switches.push((from, id)),
                [true, false] => neighbours[from.index()].to_switches.push((to, id)),
                [true, true] => neighbours[from.index()].to_interfaces.push((to, id)),
            }
            hops.push(is_usable(pipe).then(|| Route::over(id, &pipe.settings)));
        }
        for of_vertex in &mut neighbours {
            of_vertex.to_interfaces.sort_unstable();
        }
        Self {
            interfaces,
            neighbours,
            hops,
            tables: vec![None; vertices],
        }
    }

    /// Follows a change to a wired pipe's settings.
    pub fn update(&mut self, id: PipeId, pipe: &Pipe) {
        self.hops[id.0] = (pipe.settings.up).then(|| Route::over(id, &pipe.settings));
        let (from, to) = (pipe.tail.vertex(), pipe.head.vertex());
        match [from, to].map(|end| end.index() < self.interfaces) {
            [false, false] => self.tables.fill(None),
            [false, true] => self.tables[to.index()] = None,
            [true, _] => {}
        }
    }

    /// It is inlined, so that a caller pays only for the parts of the route that it reads.
    #[inline(always)]
    pub fn get(&mut self, from: Vertex, to: Vertex) -> Option<Route> {
        if from == to {
            return None;
        } else if from.index() >= self.interfaces {
            return self.out_of_switch(from, to);
        }
        let own = &self.neighbours[from.index()];
        match (&own.to_switches[..], &own.to_interfaces[..]) {
            ([], []) => None,
            (&[outlet], []) => self.through(outlet, to),
            ([], &[(end, id)]) => self.hops[id.0].filter(|_| end == to),
            _ => self.best_of_several(from, to),
        }
    }

    /// Out of an interface, by this pipe to a switch.
    #[inline(always)]
    fn through(&mut self, (switch, id): (Vertex, PipeId), to: Vertex) -> Option<Route> {
        let hop = self.hops[id.0]?;
        match switch == to {
            true => Some(hop),
            false => Some(hop.then(self.out_of_switch(switch, to)?)),
        }
    }

    fn best_of_several(&mut self, from: Vertex, to: Vertex) -> Option<Route> {
        let direct = &self.neighbours[from.index()].to_interfaces;
        let direct = direct[direct.partition_point(|(end, _)| *end < to)..].iter();
        let mut best = direct
            .take_while(|(end, _)| *end == to)
            .filter_map(|(_, id)| self.hops[id.0])
            .min_by_key(|route| route.cost());
        for place in 0..self.neighbours[from.index()].to_switches.len() {
            let route = self.through(self.neighbours[from.index()].to_switches[place], to);
            if route.is_some_and(|route| best.is_none_or(|best| route.cost() < best.cost())) {
                best = route;
            }
        }
        best
    }

    #[inline(always)]
    fn out_of_switch(&mut self, from: Vertex, to: Vertex) -> Option<Route> {
        match self.neighbours[to.index()].from_switches[..] {
            [] => None,
            [(switch, id)] if switch == from => self.hops[id.0],
            [(switch, id)] if to.index() < self.interfaces => {
                let last = self.hops[id.0]?;
                Some(self.look_up(from, switch)?.then(last))
            }
            _ => self.look_up(from, to),
        }
    }

    #[inline(always)]
    fn look_up(&mut self, switch: Vertex, to: Vertex) -> Option<Route> {
        if self.tables[to.index()].is_none() {
            self.make_table(to);
        }
        self.tables[to.index()].as_ref()?[switch.index() - self.interfaces]
    }

    /// Dijkstra's, backwards from the destination.
    #[cold]
    fn make_table(&mut self, to: Vertex) {
        let mut table = vec![None::<Route>; self.neighbours.len() - self.interfaces];
        let row = |switch: Vertex| switch.index() - self.interfaces;
        let mut frontier = BinaryHeap::from([Reverse((None, to))]);
        while let Some(Reverse((cost, vertex))) = frontier.pop() {
            let onward = cost.and_then(|_| table[row(vertex)]);
            if cost != onward.map(Route::cost) {
                continue;
            }
            for &(from, id) in &self.neighbours[vertex.index()].from_switches {
                let Some(hop) = self.hops[id.0].filter(|_| from != to) else {
                    continue;
                };
                let route = onward.map_or(hop, |onward| hop.then(onward));
                if table[row(from)].is_none_or(|known| route.cost() < known.cost()) {
                    table[row(from)] = Some(route);
                    frontier.push(Reverse((Some(route.cost()), from)));
                }
            }
        }
        self.tables[to.index()] = Some(table.into());
    }
}
