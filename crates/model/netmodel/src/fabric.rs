//! The pipes, and which one a packet takes next.
//!
//! Over wires a packet follows the routes. Over the mesh it goes through its sender's port, a pipe
//! for that pair of nodes, and its receiver's port; over the air, through its sender's radio and a
//! pipe for the pair. A pair's pipe is made when it is first needed.

use std::collections::BTreeMap;

use vtsim_plan::{
    Capacity, DropReason, ETHERNET_HEADER_BYTES, InterfaceId, LinkSettings, Network, NodeId, Span,
    Vertex, VirtualTime,
};

use crate::packet::Packet;
use crate::pipe::{Pipe, PipeId, Place, Role};
use crate::random::Stream;
use crate::routes::{Inlets, Route, routes_to};

pub struct Fabric {
    pub network: Network,
    pub pipes: Vec<Pipe>,
    seed: u64,
    inlets: Inlets,
    /// For each switch with a link to itself.
    hairpins: BTreeMap<Vertex, PipeId>,
    /// For each node: out to the mesh or the air, and in from the mesh.
    ports: Vec<[Option<PipeId>; 2]>,
    /// By receiver, then sender.
    pairs: BTreeMap<(NodeId, NodeId), PipeId>,
    /// By destination, worked out when first needed.
    routes: Vec<Option<Vec<Option<Route>>>>,
    /// By destination, whether each vertex would have a route to it if every link were up.
    possible: BTreeMap<Vertex, Vec<bool>>,
}

impl Fabric {
    pub fn new(network: &Network, seed: u64) -> Self {
        let mut fabric = Self {
            network: network.clone(),
            pipes: Vec::new(),
            seed,
            inlets: vec![Vec::new(); network.names.len()],
            hairpins: BTreeMap::new(),
            ports: Vec::new(),
            pairs: BTreeMap::new(),
            routes: vec![None; network.names.len()],
            possible: BTreeMap::new(),
        };
        let mut twins = BTreeMap::new();
        for link in &network.links {
            let [a, b] = link.between;
            for ([from, to], settings) in [[a, b], [b, a]].into_iter().zip(&link.directions) {
                if let Some(settings) = settings {
                    let earlier = twins.entry([from, to]).or_insert(0);
                    fabric.add_wired(from, to, settings.clone(), *earlier);
                    *earlier += 1;
                }
            }
        }
        for node in fabric.nodes() {
            let ports = fabric.add_ports(node);
            fabric.ports.push(ports);
        }
        fabric
    }

    pub fn reseed(&mut self, seed: u64) {
        self.seed = seed;
        for pipe in &mut self.pipes {
            pipe.wire.random.reseed(seed);
        }
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..=u16::MAX).map(NodeId).take(self.network.nodes)
    }

    fn add(
        &mut self,
        role: Role,
        places: [Place; 2],
        ends: [Option<Vertex>; 2],
        settings: LinkSettings,
        twin: usize,
    ) -> PipeId {
        let [from, to] = ends.map(|end| end.map_or("", |end| self.network.name(end)));
        let random = Stream::named(self.seed, &["link", from, to, &twin.to_string()]);
        self.pipes
            .push(Pipe::new(role, places, ends, settings, random));
        PipeId(self.pipes.len() - 1)
    }

    fn add_wired(&mut self, from: Vertex, to: Vertex, settings: LinkSettings, twin: usize) {
        let id = self.add(
            Role::Plain,
            [from, to].map(Place::At),
            [from, to].map(Some),
            settings,
            twin,
        );
        self.inlets[to.index()].push((from, id));
        if from == to {
            self.hairpins.insert(to, id);
        }
    }

    fn add_ports(&mut self, node: NodeId) -> [Option<PipeId>; 2] {
        let port = |shared: &LinkSettings| LinkSettings {
            capacity: shared.capacity.clone(),
            queue: shared.queue,
            aqm: shared.aqm,
            ecn: shared.ecn,
            threshold: shared.threshold,
            target: shared.target,
            interval: shared.interval,
            ..LinkSettings::instant()
        };
        let (at, end) = (Place::At(node.into()), Some(node.into()));
        let radio = self
            .network
            .wireless
            .as_ref()
            .filter(|air| air.has_radio(node));
        if let Some(settings) = radio.map(|air| port(&air.settings)) {
            return [
                Some(self.add(
                    Role::Radio(node),
                    [at, Place::Air(node)],
                    [end, None],
                    settings,
                    0,
                )),
                None,
            ];
        }
        let mesh = self
            .network
            .mesh
            .as_ref()
            .filter(|mesh| mesh.capacity != Capacity::Unlimited);
        let Some(settings) = mesh.map(port) else {
            return [None; 2];
        };
        [
            Some(self.add(
                Role::Plain,
                [at, Place::Air(node)],
                [end, None],
                settings.clone(),
                0,
            )),
            Some(self.add(
                Role::Inlet,
                [Place::Door(node), at],
                [None, end],
                settings,
                0,
            )),
        ]
    }

    pub fn pair(&mut self, from: Vertex, to: Vertex) -> Option<PipeId> {
        let (sender, receiver) = (self.network.node_at(from)?, self.network.node_at(to)?);
        if let Some(&id) = self.pairs.get(&(receiver, sender)) {
            return Some(id);
        }
        let settings = LinkSettings {
            capacity: Capacity::Unlimited,
            ..self.network.shared_medium([from, to])?.clone()
        };
        let head = self.ports[receiver.index()][1].map_or(Place::At(to), |_| Place::Door(receiver));
        let id = self.add(
            Role::Plain,
            [Place::Air(sender), head],
            [from, to].map(Some),
            settings,
            0,
        );
        self.pairs.insert((receiver, sender), id);
        Some(id)
    }

    /// Every pipe straight from one vertex to another.
    pub fn pipes_between(&mut self, from: Vertex, to: Vertex) -> Vec<PipeId> {
        let shared = self.pair(from, to);
        let wired = self.inlets[to.index()]
            .iter()
            .filter(|(other, _)| *other == from);
        wired.map(|(_, id)| *id).chain(shared).collect()
    }

    pub fn forget_routes(&mut self) {
        self.routes.fill(None);
    }

    fn route(&mut self, from: Vertex, to: Vertex) -> Option<Route> {
        if self.inlets[to.index()].is_empty() {
            return None;
        }
        let find = || {
            routes_to(
                to,
                self.network.interfaces.len(),
                &self.inlets,
                &self.pipes,
                |pipe| pipe.settings.up,
            )
        };
        self.routes[to.index()].get_or_insert_with(find)[from.index()]
    }

    fn why_no_route(&mut self, from: Vertex, to: Vertex) -> DropReason {
        let possible = self.possible.entry(to).or_insert_with(|| {
            let routes = routes_to(
                to,
                self.network.interfaces.len(),
                &self.inlets,
                &self.pipes,
                |_| true,
            );
            routes.iter().map(Option::is_some).collect()
        });
        if possible[from.index()] {
            DropReason::Down
        } else {
            DropReason::NoPath
        }
    }

    pub fn next_pipe(&mut self, packet: &Packet, to: Vertex) -> Result<PipeId, DropReason> {
        let from = match packet.place {
            Place::Door(node) => return self.ports[node.index()][1].ok_or(DropReason::NoPath),
            Place::Air(node) => return self.pair(node.into(), to).ok_or(DropReason::NoPath),
            Place::At(vertex) => vertex,
        };
        if let Some(route) = self.route(from, to) {
            let came_by = packet.via.map(|(pipe, _)| pipe);
            return Ok(came_by
                .and_then(|came_by| self.hairpin(came_by, route.first))
                .unwrap_or(route.first));
        }
        match self.network.shared_medium([from, to]) {
            Some(_) => self.ports[from.index()][0]
                .or_else(|| self.pair(from, to))
                .ok_or(DropReason::NoPath),
            None => Err(self.why_no_route(from, to)),
        }
    }

    /// The link that a switch puts between a pipe from one node and a pipe to another.
    fn hairpin(&self, came_by: PipeId, goes_by: PipeId) -> Option<PipeId> {
        let is_node = |place| matches!(place, Place::At(vertex) if self.network.interface_at(vertex).is_some());
        let Place::At(switch) = self.pipes[came_by.0].head else {
            return None;
        };
        let hairpin = *self.hairpins.get(&switch)?;
        (is_node(self.pipes[came_by.0].tail) && is_node(self.pipes[goes_by.0].head))
            .then_some(hairpin)
    }

    /// The least time in which a frame can get from `place` to `to`.
    pub fn least_delay(&mut self, place: Place, to: Vertex, bytes: u32) -> Span {
        let from = match place {
            Place::Door(_) => return Span::ZERO,
            Place::At(vertex) if vertex == to => return Span::ZERO,
            Place::At(vertex) => vertex,
            Place::Air(node) => return self.least_across(node.into(), to),
        };
        if let Some(route) = self.route(from, to) {
            let onward = match self.pipes[route.first.0].head {
                Place::At(switch) if !self.hairpins.is_empty() => self.route(switch, to),
                _ => None,
            };
            let hairpin = onward.and_then(|onward| self.hairpin(route.first, onward.first));
            return route.least_delay(bytes)
                + hairpin.map_or(Span::ZERO, |id| self.pipes[id.0].settings.least_delay());
        }
        let rate = self
            .network
            .shared_medium([from, to])
            .and_then(LinkSettings::rate);
        self.least_across(from, to) + rate.map_or(Span::ZERO, |rate| rate.time_for(bytes))
    }

    fn least_across(&self, from: Vertex, to: Vertex) -> Span {
        let nodes = self.network.node_at(to).zip(self.network.node_at(from));
        let own = nodes
            .and_then(|nodes| self.pairs.get(&nodes))
            .map(|id| &self.pipes[id.0].settings);
        own.or(self.network.shared_medium([from, to]))
            .map_or(Span::FOREVER, LinkSettings::least_delay)
    }

    pub fn lookahead(&mut self, to: InterfaceId) -> Span {
        let senders = match self.network.interface(to).segment {
            Some(segment) => self.network.segments[segment].clone(),
            None => self.nodes().map(InterfaceId::from).collect(),
        };
        let senders = senders.into_iter().filter(|&from| from != to);
        let delays = senders
            .map(|from| self.least_delay(Place::At(from.into()), to.into(), ETHERNET_HEADER_BYTES));
        delays.min().unwrap_or(Span::FOREVER)
    }

    /// The earliest that a frame waiting in this pipe's queue can reach `to`.
    pub fn earliest_out_of(&mut self, id: PipeId, to: InterfaceId) -> VirtualTime {
        let pipe = &self.pipes[id.0];
        let (out, head) = (
            pipe.next_dequeue.unwrap_or_default() + pipe.settings.least_delay(),
            pipe.head,
        );
        out + self.least_delay(head, to.into(), 0)
    }
}
