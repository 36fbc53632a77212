//! What each card has for a link: its carrier and its rates, as events and its far end change them.
//!
//! Only a card with exactly one link has a cable that it can lose. When a node shuts its port, the
//! far end finds out as late as it would of the shortest frame. No clock can have passed that time,
//! even on another rank.

use std::collections::{BTreeMap, BTreeSet};

use vtsim_plan::{
    BitRate, Capacity, CardLink, ETHERNET_HEADER_BYTES, InterfaceId, LinkSettings, Network,
    NetworkAction, PortSignal, Span, Vertex, VirtualTime,
};
use vtsim_protocol::cards::ModelQueue;

/// Away from a card, and towards it. A one-way link lacks one.
type Ways = [Option<LinkSettings>; 2];

#[derive(Default)]
struct Port {
    /// Each with its far end.
    wires: Vec<(Vertex, Ways)>,
    /// Its node's port on the mesh, or its radio.
    shared: Option<LinkSettings>,
    is_radio: bool,
    /// By a cut of both directions that was not silent.
    is_cut: bool,
    is_shut: bool,
    /// The last signal from the far end, and the last that its wire was there to carry.
    is_far_end_shut: bool,
    hears_shut_end: bool,
    /// When its own last signal arrives.
    signalled_until: VirtualTime,
}

pub struct Cables {
    ports: Vec<Port>,
    /// The signals on their way, by their times.
    signals: BTreeMap<(VirtualTime, InterfaceId), bool>,
    /// The same signals, by their receivers.
    by_receiver: BTreeSet<(InterfaceId, VirtualTime)>,
    /// The interfaces whose links may have changed.
    stale: BTreeSet<InterfaceId>,
}

fn is_up(way: &Option<LinkSettings>) -> bool {
    way.as_ref().is_some_and(|way| way.up)
}

impl Port {
    fn cable(&self) -> Option<&(Vertex, Ways)> {
        let is_only = self.wires.len() == 1 && self.shared.is_none();
        self.wires.first().filter(|_| is_only)
    }

    /// `way` is as in [`Ways`].
    fn settings(&self, way: usize) -> impl Iterator<Item = &LinkSettings> + Clone {
        let wired = self
            .wires
            .iter()
            .filter_map(move |(_, ways)| ways[way].as_ref());
        wired.chain(&self.shared)
    }

    fn own_rate(&self, way: usize) -> Option<BitRate> {
        let mut all = self.settings(way);
        all.next().filter(|_| all.next().is_none())?.rate()
    }

    fn model_queue(&self) -> Option<ModelQueue> {
        let mut out = self.settings(0);
        if out.clone().all(|way| way.capacity == Capacity::Unlimited) {
            None
        } else if out.clone().any(LinkSettings::keeps_its_queue) {
            Some(ModelQueue::Chosen)
        } else if self.is_radio {
            Some(ModelQueue::Radio)
        } else {
            out.nth(1).map(|_| ModelQueue::SeveralLinks)
        }
    }

    fn link(&self) -> CardLink {
        let unlimited = CardLink::default();
        let mbit = |bits: u64| ((bits + 500_000) / 1_000_000).clamp(1, i32::MAX as u64);
        let speeds = self.settings(0).map(|way| {
            let speed = way.capacity.mean_rate().map(mbit);
            speed.map_or(unlimited.speed_mbit, |speed| speed.try_into().unwrap_or(1))
        });
        let [send_rate, receive_rate] = [0, 1].map(|way| self.own_rate(way));
        CardLink {
            has_carrier: !self.is_cut && !self.hears_shut_end,
            speed_mbit: speeds.max().unwrap_or(unlimited.speed_mbit),
            send_rate,
            receive_rate,
            pushes_back: send_rate.is_some() && self.model_queue().is_none(),
        }
    }

    /// Call it after any change to its wires or to `is_far_end_shut`.
    fn listen(&mut self, is_told_of_cut: bool) {
        if let Some((_, ways)) = self.cable() {
            let [sends, receives] = ways.each_ref().map(is_up);
            self.is_cut = !sends && !receives && (is_told_of_cut || self.is_cut);
            if receives {
                self.hears_shut_end = self.is_far_end_shut;
            }
        }
    }
}

impl Cables {
    pub fn new(network: &Network) -> Self {
        let mut ports = Vec::from_iter(network.interface_ids().map(|id| {
            let node = network.node_at(id.into());
            let radio = (network.wireless.as_ref())
                .filter(|air| node.is_some_and(|node| air.has_radio(node)));
            let shared = radio.map(|air| &air.settings).or(network.mesh.as_ref());
            Port {
                shared: shared.filter(|_| node.is_some()).cloned(),
                is_radio: radio.is_some(),
                ..Port::default()
            }
        }));
        for link in &network.links {
            let ([a, b], [out, back]) = (link.between, &link.directions);
            for (near, far, ways) in [(a, b, [out, back]), (b, a, [back, out])] {
                if let Some(port) = ports.get_mut(near.index()) {
                    port.wires.push((far, ways.map(Clone::clone)));
                }
            }
        }
        ports.iter_mut().for_each(|port| port.listen(true));
        Self {
            ports,
            signals: BTreeMap::new(),
            by_receiver: BTreeSet::new(),
            stale: BTreeSet::new(),
        }
    }

    pub fn link(&self, id: InterfaceId) -> CardLink {
        self.ports[id.index()].link()
    }

    /// Why the card's frames wait in the model. None if they wait in its qdisc, or never wait.
    pub fn model_queue(&self, id: InterfaceId) -> Option<ModelQueue> {
        self.ports[id.index()].model_queue()
    }

    /// An interface whose link may have changed since it last came out.
    pub fn pop_stale(&mut self) -> Option<InterfaceId> {
        self.stale.pop_first()
    }

    pub fn apply(&mut self, action: &NetworkAction, network: &Network) {
        let NetworkAction::Link([a, b], changes) = action else {
            return;
        };
        let is_told = changes
            .iter()
            .any(|change| change.up == Some(false) && change.silent != Some(true));
        let [out, back] = &**changes;
        for (near, far, changes) in [(a, b, [out, back]), (b, a, [back, out])] {
            let Some(id) = network.interface_at(*near) else {
                continue;
            };
            let port = &mut self.ports[id.index()];
            for (_, ways) in port.wires.iter_mut().filter(|(end, _)| end == far) {
                for (way, change) in ways.iter_mut().zip(changes) {
                    *way = way.as_ref().map(|way| way.with(change));
                }
            }
            port.listen(is_told);
            self.stale.insert(id);
        }
    }

    /// The node has set its interface up or down, `now`. Returns the signal, if another card gets one.
    pub fn set_open(
        &mut self,
        id: InterfaceId,
        is_open: bool,
        now: VirtualTime,
        network: &Network,
    ) -> Option<PortSignal> {
        let port = &mut self.ports[id.index()];
        (std::mem::replace(&mut port.is_shut, !is_open) == is_open).then_some(())?;
        let (far, [out, _]) = port.cable()?;
        let (to, out) = (network.interface_at(*far)?, out.as_ref()?);
        let sending = out.rate().map(|rate| rate.time_for(ETHERNET_HEADER_BYTES));
        let arrives = now + out.least_delay() + sending.unwrap_or(Span::ZERO);
        // The latency may have fallen since the last.
        port.signalled_until = port.signalled_until.max(arrives);
        Some(PortSignal {
            to,
            arrives: port.signalled_until,
            is_open,
        })
    }

    pub fn expect(&mut self, signal: PortSignal) {
        self.signals
            .insert((signal.arrives, signal.to), signal.is_open);
        self.by_receiver.insert((signal.to, signal.arrives));
    }

    /// When the first signal arrives.
    pub fn next_signal(&self) -> VirtualTime {
        let first = self.signals.keys().next();
        first.map_or(VirtualTime::NEVER, |(time, _)| *time)
    }

    /// When the first arrives for any of these interfaces.
    pub fn next_signal_for(&self, interfaces: impl Iterator<Item = InterfaceId>) -> VirtualTime {
        // As a rule there is none, and the caller is on the way of each disk request.
        if self.by_receiver.is_empty() {
            return VirtualTime::NEVER;
        }
        let first = |id| {
            let own = (id, VirtualTime::ZERO)..=(id, VirtualTime::NEVER);
            self.by_receiver.range(own).next().map(|(_, time)| *time)
        };
        interfaces
            .filter_map(first)
            .fold(VirtualTime::NEVER, Ord::min)
    }

    pub fn drop_signals(&mut self) {
        self.signals.clear();
        self.by_receiver.clear();
    }

    pub fn receive_signals(&mut self, now: VirtualTime) {
        while let Some(first) = self.signals.first_entry().filter(|it| it.key().0 <= now) {
            let ((time, to), is_open) = first.remove_entry();
            self.by_receiver.remove(&(to, time));
            let port = &mut self.ports[to.index()];
            port.is_far_end_shut = !is_open;
            port.listen(false);
            self.stale.insert(to);
        }
    }
}

#[cfg(test)]
mod tests {
    use vtsim_plan::{Action, Scenario};

    use super::*;
    use crate::fakes::plan;

    const ENDS: [InterfaceId; 2] = [InterfaceId(2), InterfaceId(1)];

    /// Two nodes on a link with these `keys`, and an event for it with each of `events`.
    fn pair(keys: &str, events: &[&str]) -> (Scenario, Cables) {
        let event = |keys| format!("[[event]]\nat = '1s'\nlink = 'n1:e'\n{keys}\n");
        let events: String = events.iter().map(event).collect();
        let plan = plan(&format!(
            "[[node]]\nname = 'n'\ncount = 2\n[[link]]\nbetween = ['n1:e', 'n2']\n{keys}\n{events}"
        ));
        let cables = Cables::new(&plan.network);
        (plan, cables)
    }

    fn apply(plan: &Scenario, cables: &mut Cables, event: usize) {
        let Action::Network(action) = &plan.events[event].action else {
            panic!()
        };
        cables.apply(action, &plan.network);
    }

    #[test]
    fn only_a_loud_cut_of_both_directions_takes_the_carrier() {
        let steps = [
            ("up = false\nsilent = true", true),
            ("latency = '2ms'", true),
            ("up = false", false),
            ("up = false\nsilent = true", false),
            ("reverse = { up = true }", true),
            ("up = true", true),
            ("forward = { up = false }", true),
            ("reverse = { up = false }", false),
        ];
        let (plan, mut cables) = pair("", &steps.map(|(keys, _)| keys));
        for (event, (keys, has_carrier)) in steps.into_iter().enumerate() {
            apply(&plan, &mut cables, event);
            let carriers = ENDS.map(|end| cables.link(end).has_carrier);
            assert_eq!(carriers, [has_carrier; 2], "{keys}");
        }
    }

    #[test]
    fn a_shut_port_reaches_the_far_end_after_the_delay_and_not_through_a_silent_cut() {
        let (plan, mut cables) = pair("", &["up = false\nsilent = true", "up = true"]);
        let millis = |millis| VirtualTime::ZERO + Span::from_millis(millis);
        let set_open = |cables: &mut Cables, is_open, at| {
            let signal = cables.set_open(ENDS[0], is_open, millis(at), &plan.network);
            cables.expect(signal.unwrap());
        };
        let carrier_at = |cables: &mut Cables, at| {
            cables.receive_signals(millis(at));
            cables.link(ENDS[1]).has_carrier
        };
        set_open(&mut cables, false, 5);
        let next = |cables: &Cables| ENDS.map(|end| cables.next_signal_for([end].into_iter()));
        assert_eq!(next(&cables), [VirtualTime::NEVER, millis(6)]);
        assert_eq!([5, 6].map(|at| carrier_at(&mut cables, at)), [true, false]);
        assert_eq!(next(&cables), [VirtualTime::NEVER; 2]);
        apply(&plan, &mut cables, 0);
        set_open(&mut cables, true, 7);
        assert!(!carrier_at(&mut cables, 9));
        apply(&plan, &mut cables, 1);
        assert!(carrier_at(&mut cables, 9));
    }

    #[test]
    fn a_card_pushes_back_only_on_one_link_with_a_rate_and_no_queue_of_its_own() {
        for (keys, pushes_back, speed_mbit, queue) in [
            ("", false, 100_000, None),
            ("bandwidth = '10Mbit'", true, 10, None),
            ("bandwidth = '64kbit'", true, 1, None),
            (
                "bandwidth = '1Gbit'\nreverse = { queue = 5 }",
                true,
                1000,
                None,
            ),
            (
                "bandwidth = '1Gbit'\nqueue = 1000",
                false,
                1000,
                Some(ModelQueue::Chosen),
            ),
            (
                "bandwidth = '1Gbit'\naqm = 'droptail'",
                false,
                1000,
                Some(ModelQueue::Chosen),
            ),
        ] {
            let (_, cables) = pair(keys, &[]);
            let link = cables.link(ENDS[0]);
            assert_eq!(
                (
                    link.pushes_back,
                    link.speed_mbit,
                    cables.model_queue(ENDS[0])
                ),
                (pushes_back, speed_mbit, queue),
                "{keys}"
            );
        }
        let star = plan(
            "[network]\nbandwidth = '1Mbit'\n[[node]]\nname = 'hub'\n[[node]]\nname = 'n'\ncount = 2\n\
             [[link]]\nbetween = ['hub', 'n']",
        );
        let queues = [0, 1].map(|id| Cables::new(&star.network).model_queue(InterfaceId(id)));
        assert_eq!(queues, [Some(ModelQueue::SeveralLinks), None]);
    }
}
