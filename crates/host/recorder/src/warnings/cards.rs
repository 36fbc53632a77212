//! The qdiscs that had nothing to do, and what nodes with the stock driver did without.

use std::collections::{BTreeMap, BTreeSet};

use vtsim_plan::{InterfaceId, LinkSample, NodeId, Scenario, Vertex};
use vtsim_protocol::cards::{Lack, ModelQueue};
use vtsim_results::{Warning, WarningKind};

use super::wording::quoted;

/// A card that pushes back has fewer in the model's queue, on any link slow enough to tell.
const MIN_QUEUE_FRAMES: u64 = 10;

#[derive(Clone, Default)]
pub struct Cards {
    /// The first of each node: its card's number, its kind and the cause.
    idle_qdiscs: BTreeMap<NodeId, (u8, String, ModelQueue)>,
    lacks: BTreeMap<NodeId, BTreeSet<Lack>>,
    /// Those from which a queue has built up.
    queued: BTreeSet<Vertex>,
}

/// The number comes from the daemon, which has checked it.
fn card(scenario: &Scenario, id: NodeId, number: u8) -> InterfaceId {
    let mut cards = scenario.network.interfaces_of(id);
    cards.nth(number.into()).unwrap_or(id.into())
}

impl Cards {
    pub fn add_idle_qdisc(&mut self, id: NodeId, number: u8, kind: &str, cause: ModelQueue) {
        let entry = self.idle_qdiscs.entry(id);
        entry.or_insert_with(|| (number, quoted(kind), cause));
    }

    pub fn add_lack(&mut self, id: NodeId, lack: Lack) {
        self.lacks.entry(id).or_default().insert(lack);
    }

    pub fn add_sample(&mut self, LinkSample { usage, .. }: &LinkSample) {
        let has_queue = usage.max_queue_frames >= MIN_QUEUE_FRAMES;
        self.queued.extend(usage.ends[0].filter(|_| has_queue));
    }

    pub fn idle_qdiscs(&self, scenario: &Scenario) -> impl Iterator<Item = Warning> {
        self.idle_qdiscs.iter().map(|(&id, (number, kind, cause))| {
            let name = &scenario.network.interface(card(scenario, id, *number)).name;
            let why = match cause {
                ModelQueue::Chosen => {
                    "its link has a queue, an aqm or a trace; remove that key, or use the link's aqm in the qdisc's place"
                }
                ModelQueue::Radio => "it is a radio; give [wireless] an aqm in the qdisc's place",
                ModelQueue::SeveralLinks => {
                    "it has several links; give each an interface of its own, as in \"NODE:eth1\""
                }
                ModelQueue::StockDriver => {
                    "its kernel lacks vtsim's driver; use the default kernel or \"debian\", or the link's aqm"
                }
            };
            let text = format!(
                "the qdisc {kind} on {name} is idle, because frames wait in the model's queue: {why}"
            );
            let group = scenario.group_name(id);
            WarningKind::IdleQdisc { group }.about(&scenario.node(id).name, &text)
        })
    }

    pub fn lacks(&self, scenario: &Scenario) -> impl Iterator<Item = Warning> {
        self.lacks.iter().filter_map(|(&id, lacks)| {
            let has_queue = |number| self.queued.contains(&card(scenario, id, number).into());
            let effects = lacks.iter().filter_map(|lack| match *lack {
                Lack::Pushback(number) => has_queue(number)
                    .then_some("does not push back, so frames waited in the model's queue"),
                Lack::Carrier => Some("has no carrier to lose, so it did not see its link go down"),
                Lack::Speed => Some("has no speed or duplex for its bond or bridge"),
                Lack::TcpSamples => Some("gives --tcp nothing to read"),
            });
            let mut effects = Vec::from_iter(effects);
            effects.dedup();
            let text = format!(
                "its kernel lacks vtsim's driver, and its card {}; use the default kernel or \"debian\"",
                effects.join(", and ")
            );
            let kind = WarningKind::StockDriver {
                group: scenario.group_name(id),
            };
            (!effects.is_empty()).then(|| kind.about(&scenario.node(id).name, &text))
        })
    }
}
