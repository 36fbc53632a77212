//! The actions that are yet to happen.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use nsx_abi::VirtualTime;
use vtsim_plan::{Action, NodeAction, NodeId, TimedAction};

use crate::clients::Asker;

/// Where an action comes from.
pub enum Origin {
    Scenario,
    /// Someone waits for it.
    Live(Asker),
    /// It is the restart that ends a reboot.
    Reboot,
}

pub struct Agenda {
    /// In time order.
    entries: VecDeque<(TimedAction, Origin)>,
    /// For each node, how many of those start it again. Thousands may crash at once, and each asks.
    restarts: BTreeMap<NodeId, usize>,
    /// The nodes that may have an entry from [`Origin::Reboot`].
    rebooting: BTreeSet<NodeId>,
}

fn restarted_node(event: &TimedAction) -> Option<NodeId> {
    match event.action {
        Action::Node(id, NodeAction::Restart | NodeAction::Reboot) => Some(id),
        _ => None,
    }
}

impl Agenda {
    pub fn new(scripted: &[TimedAction]) -> Self {
        let mut agenda = Self {
            entries: VecDeque::new(),
            restarts: BTreeMap::new(),
            rebooting: BTreeSet::new(),
        };
        agenda.replace_scripted(VirtualTime::ZERO, scripted);
        agenda
    }

    /// It goes after those that are there for the same time.
    pub fn add(&mut self, event: TimedAction, origin: Origin) {
        if let Some(id) = restarted_node(&event) {
            *self.restarts.entry(id).or_default() += 1;
            self.rebooting
                .extend(matches!(origin, Origin::Reboot).then_some(id));
        }
        let place = self
            .entries
            .partition_point(|(other, _)| other.at <= event.at);
        self.entries.insert(place, (event, origin));
    }

    fn remove(&mut self, place: usize) -> Option<(TimedAction, Origin)> {
        let (event, origin) = self.entries.remove(place)?;
        if let Some(count) = restarted_node(&event).and_then(|id| self.restarts.get_mut(&id)) {
            *count -= 1;
        }
        Some((event, origin))
    }

    /// Puts these in place of the scenario's actions `from` that time on.
    pub fn replace_scripted(&mut self, from: VirtualTime, scripted: &[TimedAction]) {
        let kept = self.entries.partition_point(|(event, _)| event.at < from);
        let later = Vec::from_iter(std::iter::from_fn(|| self.remove(kept)));
        for event in scripted {
            self.add(event.clone(), Origin::Scenario);
        }
        for (event, origin) in later {
            if !matches!(origin, Origin::Scenario) {
                self.add(event, origin);
            }
        }
    }

    pub fn next_time(&self) -> VirtualTime {
        let first = self.entries.front();
        first.map_or(VirtualTime::NEVER, |(event, _)| event.at)
    }

    /// The first action, if its time has come.
    pub fn pop(&mut self, now: VirtualTime) -> Option<(Action, Origin)> {
        let (event, origin) = (self.next_time() <= now).then(|| self.remove(0))??;
        Some((event.action, origin))
    }

    /// The node has lost its power in the middle of a reboot.
    pub fn cancel_reboot(&mut self, id: NodeId) {
        let ends_it = |(event, origin): &(TimedAction, Origin)| {
            matches!(origin, Origin::Reboot) && restarted_node(event) == Some(id)
        };
        if self.rebooting.remove(&id) {
            while let Some(place) = self.entries.iter().position(ends_it) {
                self.remove(place);
            }
        }
    }

    /// Nothing more will happen, for this reason.
    pub fn give_up(&mut self, cause: &str) {
        while let Some((_, origin)) = self.remove(0) {
            if let Origin::Live(asker) = origin {
                asker.give_up(cause);
            }
        }
    }

    pub fn will_restart(&self, id: NodeId) -> bool {
        self.restarts.get(&id).is_some_and(|&count| count > 0)
    }
}
