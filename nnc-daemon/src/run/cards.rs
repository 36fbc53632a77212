//! Keeps the nodes' cards in step with their [`Cables`], and finds what the user should hear of them.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use vtsim_plan::{CardLink, InterfaceId, Network, NodeId, PortSignal, SyncMode, VirtualTime};
use vtsim_protocol::agent::ToAgent;
use vtsim_protocol::cards::{CardFinding, CardNews, Lack, ModelQueue};
use vtsim_protocol::daemon::{Event, Job};

use super::cables::Cables;
use super::nodes::Nodes;
use crate::clients::Client;

pub struct Cards<'a> {
    owner: &'a Client,
    pub cables: Cables,
    /// What each card of a node that has started was last told.
    told: BTreeMap<InterfaceId, CardLink>,
    /// The kind of each root qdisc that needs its card to push back.
    qdiscs: BTreeMap<InterfaceId, String>,
    /// The signals for other ranks.
    pub outgoing: Vec<PortSignal>,
    /// For the frames' accounts: the ports that have been opened or shut, and when.
    pub port_changes: Vec<(InterfaceId, bool, VirtualTime)>,
    /// The nodes whose next signal may have changed.
    signalled: BTreeSet<NodeId>,
}

impl<'a> Cards<'a> {
    pub fn new(owner: &'a Client, network: &Network) -> Self {
        Self {
            owner,
            cables: Cables::new(network),
            told: BTreeMap::new(),
            qdiscs: BTreeMap::new(),
            outgoing: Vec::new(),
            port_changes: Vec::new(),
            signalled: BTreeSet::new(),
        }
    }

    /// For a node that has booted and is about to start: the links that differ from the default.
    pub fn first_links(&mut self, id: NodeId, has_driver: bool, job: &Job) -> Vec<(u8, CardLink)> {
        self.signalled.insert(id);
        if job.watches_tcp && !has_driver {
            self.report(id, CardFinding::Lacks(Lack::TcpSamples));
        }
        let mut links = Vec::new();
        for interface in job.network.interfaces_of(id) {
            self.told.insert(interface, CardLink::default());
            links.extend(self.update(interface, has_driver, &job.network));
        }
        links
    }

    /// The node has lost its power, `now`. It will boot with every port open.
    pub fn start_over(&mut self, id: NodeId, now: VirtualTime, job: &Job) {
        for interface in job.network.interfaces_of(id) {
            self.told.remove(&interface);
            self.qdiscs.remove(&interface);
            self.set_open(interface, true, now, job);
        }
    }

    /// The node's agent has said this, `now`. It may have forged it.
    pub fn on_news(
        &mut self,
        id: NodeId,
        news: CardNews,
        now: VirtualTime,
        nodes: &Nodes,
        job: &Job,
    ) {
        let (node, network) = (nodes.get(id), &job.network);
        let interface = |number: u8| network.interfaces_of(id).nth(number.into());
        match news {
            CardNews::Port { number, is_open } if let Some(interface) = interface(number) => {
                self.set_open(interface, is_open, now, job);
            }
            CardNews::Scheduling { number, kind } if let Some(interface) = interface(number) => {
                self.qdiscs.remove(&interface);
                self.qdiscs.extend(kind.map(|kind| (interface, kind)));
                self.check_qdisc(interface, node.has_driver(), network);
            }
            CardNews::Load(load) => self.report(id, CardFinding::Load(load, now, node.dilation())),
            CardNews::Enslaved => self.report(id, CardFinding::Lacks(Lack::Speed)),
            _ => {}
        }
    }

    fn set_open(&mut self, interface: InterfaceId, is_open: bool, now: VirtualTime, job: &Job) {
        self.port_changes.push((interface, is_open, now));
        let Some(signal) = self.cables.set_open(interface, is_open, now, &job.network) else {
            return;
        };
        match &job.sync_mode {
            Some(SyncMode::Rank { own, ranks }) if ranks[signal.to.index()] != *own => {
                self.outgoing.push(signal);
            }
            _ => self.expect(signal, &job.network),
        }
    }

    pub fn expect(&mut self, signal: PortSignal, network: &Network) {
        self.cables.expect(signal);
        self.signalled.insert(network.interface(signal.to).node);
    }

    /// Tells the agents what has changed by `now`.
    pub fn tell(&mut self, now: VirtualTime, nodes: &mut Nodes, network: &Network) -> Result<()> {
        self.cables.receive_signals(now);
        while let Some(interface) = self.cables.pop_stale() {
            let id = network.interface(interface).node;
            self.signalled.insert(id);
            if let Some((number, link)) =
                self.update(interface, nodes.get(id).has_driver(), network)
            {
                nodes.tell_if_up(id, &ToAgent::Link(number, link))?;
            }
        }
        Ok(())
    }

    /// A node whose due time for signals may have changed.
    pub fn pop_signalled(&mut self) -> Option<NodeId> {
        self.signalled.pop_first()
    }

    pub fn next_signal(&self, id: NodeId, network: &Network) -> VirtualTime {
        self.cables.next_signal_for(network.interfaces_of(id))
    }

    /// Returns what the card must be told, if anything.
    fn update(
        &mut self,
        id: InterfaceId,
        has_driver: bool,
        network: &Network,
    ) -> Option<(u8, CardLink)> {
        let (link, interface) = (self.cables.link(id), network.interface(id));
        let before = std::mem::replace(self.told.get_mut(&id)?, link);
        self.check_qdisc(id, has_driver, network);
        if !has_driver {
            let pushback = link.pushes_back.then_some(Lack::Pushback(interface.number));
            for lack in pushback
                .into_iter()
                .chain((!link.has_carrier).then_some(Lack::Carrier))
            {
                self.report(interface.node, CardFinding::Lacks(lack));
            }
        }
        (has_driver && link != before).then_some((interface.number, link))
    }

    fn check_qdisc(&self, id: InterfaceId, has_driver: bool, network: &Network) {
        let lacks_driver = !has_driver && self.cables.link(id).pushes_back;
        let cause = self.cables.model_queue(id);
        let cause = cause.or(lacks_driver.then_some(ModelQueue::StockDriver));
        if let Some((kind, cause)) = self.qdiscs.get(&id).cloned().zip(cause) {
            let interface = network.interface(id);
            let number = interface.number;
            self.report(
                interface.node,
                CardFinding::IdleQdisc {
                    number,
                    kind,
                    cause,
                },
            );
        }
    }

    fn report(&self, id: NodeId, finding: CardFinding) {
        self.owner.send(Event::Card(id, finding));
    }
}
