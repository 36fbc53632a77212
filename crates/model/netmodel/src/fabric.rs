//! The pipes, and which one a packet takes next.
//!
//! Over wires a packet follows the routes. Over the mesh it goes through its sender's port, a pipe
//! for that pair of nodes, and its receiver's port; over the air, through its sender's radio and a
//! pipe for the pair.

use std::collections::BTreeMap;

use vtsim_plan::{
    Capacity, DropReason, ETHERNET_HEADER_BYTES, InterfaceId, LinkSettings, Network, NodeId, Span,
    Vertex, VirtualTime,
};

use crate::nearest::{self, Sender};
use crate::packet::Packet;
use crate::pairs::Pairs;
use crate::pipe::{Pipe, PipeId, Place, Role};
use crate::random::Stream;
use crate::routes::Routes;

pub struct Fabric {
    pub network: Network,
    /// The wired ones come first.
    pub pipes: Vec<Pipe>,
    seed: u64,
    /// The wired pipes, each after its two ends, in order.
    wires: Vec<([Vertex; 2], PipeId)>,
    /// For each switch with a link to itself.
    hairpins: BTreeMap<Vertex, PipeId>,
    /// For each node: out to the mesh or the air, and in from the mesh.
    ports: Vec<[Option<PipeId>; 2]>,
    pairs: Pairs,
    routes: Routes,
    /// The routes that there would be if every link were up. These two are made when first needed.
    possible: Option<Routes>,
    /// For each interface.
    nearest: Option<Vec<Option<Sender>>>,
}

/// The random stream of a pipe. `twin` counts the earlier pipes between the same ends.
fn stream(network: &Network, seed: u64, ends: [Option<Vertex>; 2], twin: &str) -> Stream {
    let [from, to] = ends.map(|end| end.map_or("", |end| network.name(end)));
    Stream::named(seed, &["link", from, to, twin])
}

fn wired_pipes(network: &Network, seed: u64) -> Vec<Pipe> {
    let (mut pipes, mut twins) = (Vec::new(), BTreeMap::new());
    for link in &network.links {
        let [a, b] = link.between;
        for (ends, settings) in [[a, b], [b, a]].into_iter().zip(&link.directions) {
            if let Some(settings) = settings.clone() {
                let earlier = twins.entry(ends).or_insert(0);
                let (places, ends) = (ends.map(Place::At), ends.map(Some));
                let random = stream(network, seed, ends, &earlier.to_string());
                pipes.push(Pipe::new(Role::Plain, places, ends, settings, random));
                *earlier += 1;
            }
        }
    }
    pipes
}

/// How many interfaces it has, and how many vertices.
pub fn sizes(network: &Network) -> [usize; 2] {
    [network.interfaces.len(), network.names.len()]
}

impl Fabric {
    pub fn new(network: &Network, seed: u64) -> Self {
        let pipes = wired_pipes(network, seed);
        let ends = pipes.iter().map(|it| [it.tail, it.head].map(Place::vertex));
        let mut wires = Vec::from_iter(ends.zip((0..).map(PipeId)));
        wires.sort_unstable();
        let loops = wires.iter().filter(|([from, to], _)| from == to);
        let mut fabric = Self {
            network: network.clone(),
            seed,
            hairpins: loops.map(|&([switch, _], id)| (switch, id)).collect(),
            wires,
            ports: Vec::new(),
            pairs: Pairs::new(network.nodes),
            routes: Routes::new(&pipes, sizes(network), |pipe| pipe.settings.up),
            possible: None,
            nearest: None,
            pipes,
        };
        for node in fabric.nodes() {
            let ports = fabric.add_ports(node);
            fabric.ports.push(ports);
        }
        fabric
    }

    pub fn reseed(&mut self, seed: u64) {
        self.seed = seed;
        self.pairs.reseed();
        for pipe in &mut self.pipes {
            pipe.wire.random.reseed(seed);
        }
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..=u16::MAX).map(NodeId).take(self.network.nodes)
    }

    fn add_port(
        &mut self,
        role: Role,
        places: [Place; 2],
        ends: [Option<Vertex>; 2],
        settings: LinkSettings,
    ) -> PipeId {
        let random = stream(&self.network, self.seed, ends, "0");
        self.pipes
            .push(Pipe::new(role, places, ends, settings, random));
        PipeId(self.pipes.len() - 1)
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
                Some(self.add_port(
                    Role::Radio(node),
                    [at, Place::Air(node)],
                    [end, None],
                    settings,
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
            Some(self.add_port(
                Role::Plain,
                [at, Place::Air(node)],
                [end, None],
                settings.clone(),
            )),
            Some(self.add_port(Role::Inlet, [Place::Door(node), at], [None, end], settings)),
        ]
    }

    pub fn pair(&mut self, from: Vertex, to: Vertex) -> Option<PipeId> {
        let (sender, receiver) = (self.network.node_at(from)?, self.network.node_at(to)?);
        if let Some(id) = self.pairs.get(sender, receiver) {
            return Some(id);
        }
        let settings = LinkSettings {
            capacity: Capacity::Unlimited,
            ..self.network.shared_medium([from, to])?.clone()
        };
        let head = self.ports[receiver.index()][1].map_or(Place::At(to), |_| Place::Door(receiver));
        let (places, ends) = ([Place::Air(sender), head], [from, to].map(Some));
        let random = stream(&self.network, self.seed, ends, "0");
        let pipe = Pipe::new(Role::Plain, places, ends, settings, random);
        Some(self.pairs.add([sender, receiver], pipe, &mut self.pipes))
    }

    /// As [`Pairs::take_back_idle`].
    pub fn take_back_idle_pairs(&mut self, in_use: impl Iterator<Item = PipeId>, now: VirtualTime) {
        self.pairs.take_back_idle(&self.pipes, in_use, now);
    }

    /// Every pipe straight from one vertex to another.
    pub fn pipes_between(&mut self, from: Vertex, to: Vertex) -> Vec<PipeId> {
        let shared = self.pair(from, to);
        let first = self.wires.partition_point(|(ends, _)| *ends < [from, to]);
        let wired = self.wires[first..]
            .iter()
            .take_while(|(ends, _)| *ends == [from, to]);
        wired.map(|(_, id)| *id).chain(shared).collect()
    }

    /// Call it after any change to a pipe's settings.
    pub fn note_change(&mut self, id: PipeId) {
        if id.0 < self.wires.len() {
            self.routes.update(id, &self.pipes[id.0]);
            self.nearest = None;
        } else {
            self.pairs.retuned.insert(id);
        }
    }

    fn why_no_route(&mut self, from: Vertex, to: Vertex) -> DropReason {
        let wired = &self.pipes[..self.wires.len()];
        let possible = || Routes::new(wired, sizes(&self.network), |_| true);
        match self.possible.get_or_insert_with(possible).get(from, to) {
            Some(_) => DropReason::Down,
            None => DropReason::NoPath,
        }
    }

    pub fn next_pipe(&mut self, packet: &Packet, to: Vertex) -> Result<PipeId, DropReason> {
        let from = match packet.place {
            Place::Door(node) => return self.ports[node.index()][1].ok_or(DropReason::NoPath),
            Place::Air(node) => return self.pair(node.into(), to).ok_or(DropReason::NoPath),
            Place::At(vertex) => vertex,
        };
        if let Some(route) = self.routes.get(from, to) {
            let came_by = packet.via.map(|(pipe, _)| pipe);
            return Ok(came_by
                .and_then(|came_by| self.hairpin(came_by, route.first()))
                .unwrap_or(route.first()));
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
        if let Some(route) = self.routes.get(from, to) {
            let onward = match self.pipes[route.first().0].head {
                Place::At(switch) if !self.hairpins.is_empty() => self.routes.get(switch, to),
                _ => None,
            };
            let hairpin = onward.and_then(|onward| self.hairpin(route.first(), onward.first()));
            return route.transit.time_for(bytes)
                + hairpin.map_or(Span::ZERO, |id| self.pipes[id.0].settings.least_delay());
        }
        let rate = self
            .network
            .shared_medium([from, to])
            .and_then(LinkSettings::rate);
        self.least_across(from, to) + rate.map_or(Span::ZERO, |rate| rate.time_for(bytes))
    }

    fn least_across(&self, from: Vertex, to: Vertex) -> Span {
        let nodes = self.network.node_at(from).zip(self.network.node_at(to));
        let own = nodes
            .and_then(|(sender, receiver)| self.pairs.get(sender, receiver))
            .map(|id| &self.pipes[id.0].settings);
        own.or(self.network.shared_medium([from, to]))
            .map_or(Span::FOREVER, LinkSettings::least_delay)
    }

    pub fn lookahead(&mut self, to: InterfaceId) -> Span {
        let wired = &self.pipes[..self.wires.len()];
        let find = || nearest::senders(wired, &self.hairpins, sizes(&self.network));
        let nearest = self.nearest.get_or_insert_with(find)[to.index()];
        let over_wires = nearest.map_or(Span::FOREVER, |sender| sender.delay);
        let bound = over_wires.min(self.least_from_peers(to).unwrap_or(Span::FOREVER));
        if bound > Span::ZERO {
            return bound;
        }
        // With no lookahead a run is less exact, so a zero must be that of a frame's real path.
        let all = self.network.interface_ids().map(Vertex::from);
        let senders = nearest.map(|sender| sender.vertex).into_iter().chain(all);
        let mut least = Span::FOREVER;
        for from in senders.filter(|&from| from != to.into()) {
            least = least.min(self.least_delay(Place::At(from), to.into(), ETHERNET_HEADER_BYTES));
            if least == Span::ZERO {
                break;
            }
        }
        least
    }

    /// The least delay into `to` across the mesh or the air, if it is on one.
    fn least_from_peers(&self, to: InterfaceId) -> Option<Span> {
        let node = self.network.node_at(to.into())?;
        let (shared, members) = match (&self.network.mesh, &self.network.wireless) {
            (Some(mesh), _) => (mesh, self.network.nodes),
            (None, Some(air)) if air.has_radio(node) => (&air.settings, air.tracks.len()),
            _ => return None,
        };
        let own = self.pairs.leading_to(node);
        let of_others = (own.len() < members - 1).then_some(shared);
        let all = own.map(|id| &self.pipes[id.0].settings).chain(of_others);
        let least = all.map(LinkSettings::least_delay).min()?;
        let sending = shared.rate().map(|it| it.time_for(ETHERNET_HEADER_BYTES));
        Some(least + sending.unwrap_or(Span::ZERO))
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
