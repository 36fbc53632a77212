//! Which interfaces a frame on an Ethernet segment is for.
//!
//! A frame's receivers must be known when it is sent, and on the sender's rank. So the table that
//! a switch would keep is kept at each interface, which learns from the frames that reach it. A
//! frame whose source address is new or has moved is flooded, so that all of them learn it.

use std::collections::{BTreeMap, VecDeque};

use vtsim_plan::{EthernetHeader, InterfaceId, InterfaceTable, Mac, Network, VirtualTime};

/// For one interface. Past this, frames for a new address are flooded.
const MAX_LEARNT: usize = 8192;

#[derive(Debug, PartialEq)]
pub enum Receivers {
    Nobody,
    One(InterfaceId),
    /// Each of these gets a copy.
    Flood(Vec<InterfaceId>),
}

#[derive(Clone, Default)]
struct Table {
    /// Without the addresses that are where they booted, which need no learning.
    learnt: BTreeMap<Mac, InterfaceId>,
    /// Deliveries are decided ahead of their time. These are yet to count, and are in order.
    coming: VecDeque<(VirtualTime, Mac, InterfaceId)>,
}

struct Segment {
    members: Vec<InterfaceId>,
    has_switch: bool,
}

pub struct Learning {
    segments: Vec<Segment>,
    homes: Homes,
    /// For each interface.
    tables: Vec<Table>,
}

/// Where the interfaces are, and the addresses that they boot with.
struct Homes {
    interfaces: InterfaceTable,
    /// For each interface.
    segment_of: Vec<Option<usize>>,
}

impl Homes {
    fn owner(&self, address: Mac, segment: usize) -> Option<InterfaceId> {
        let owner = self.interfaces.with_mac(address);
        owner.filter(|id| self.segment_of[id.index()] == Some(segment))
    }
}

impl Learning {
    pub fn new(network: &Network) -> Self {
        let segment = |members: &Vec<InterfaceId>| Segment {
            members: members.clone(),
            has_switch: true,
        };
        let mut segments: Vec<Segment> = network.segments.iter().map(segment).collect();
        for link in &network.links {
            if let [Some(end), Some(_)] = link.between.map(|end| network.interface_at(end))
                && let Some(index) = network.interface(end).segment
            {
                segments[index].has_switch = false;
            }
        }
        Self {
            segments,
            homes: Homes {
                interfaces: network.interface_table(),
                segment_of: network.interfaces.iter().map(|it| it.segment).collect(),
            },
            tables: vec![Table::default(); network.interfaces.len()],
        }
    }

    /// A frame with this `source` address will reach `to` at `due`.
    pub fn hear(
        &mut self,
        [from, to]: [InterfaceId; 2],
        source: Mac,
        due: VirtualTime,
        now: VirtualTime,
    ) {
        if let Some(index) = self.homes.segment_of[to.index()]
            && self.segments[index].has_switch
        {
            let table = &mut self.tables[to.index()];
            table.catch_up(now, |address| self.homes.owner(address, index));
            table.coming.push_back((due, source, from));
        }
    }

    /// Every frame that reaches `from` before `sent` must have been heard.
    pub fn receivers(
        &mut self,
        from: InterfaceId,
        header: &EthernetHeader,
        sent: VirtualTime,
    ) -> Receivers {
        let [destination, source] = Mac::of_header(header);
        let is_valid = source.is_valid_source() && destination != Mac::PAUSE;
        let Some(index) = self.homes.segment_of[from.index()].filter(|_| is_valid) else {
            return Receivers::Nobody;
        };
        let (segment, table) = (&self.segments[index], &mut self.tables[from.index()]);
        let mut others = segment.members.iter().copied().filter(|&id| id != from);
        if !segment.has_switch {
            return others.next().map_or(Receivers::Nobody, Receivers::One);
        } else if destination == Mac::SLOW_PROTOCOLS {
            return Receivers::Nobody;
        }
        let owner = |address| self.homes.owner(address, index);
        table.catch_up(sent, owner);
        let [target, home] = [destination, source].map(|address| {
            table
                .learnt
                .get(&address)
                .copied()
                .or_else(|| owner(address))
        });
        if home != Some(from) {
            table.learn(source, from, owner(source));
        }
        match target {
            Some(to) if to == from => Receivers::Nobody,
            Some(to) if home == Some(from) => Receivers::One(to),
            _ => Receivers::Flood(others.collect()),
        }
    }
}

impl Table {
    fn catch_up(&mut self, now: VirtualTime, owner: impl Fn(Mac) -> Option<InterfaceId>) {
        while let Some((_, address, origin)) = self.coming.pop_front_if(|(due, ..)| *due < now) {
            self.learn(address, origin, owner(address));
        }
    }

    fn learn(&mut self, address: Mac, origin: InterfaceId, owner: Option<InterfaceId>) {
        if owner == Some(origin) {
            self.learnt.remove(&address);
        } else if self.learnt.len() < MAX_LEARNT || self.learnt.contains_key(&address) {
            self.learnt.insert(address, origin);
        }
    }
}
