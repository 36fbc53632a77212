//! The actions that are yet to happen.

use std::collections::VecDeque;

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

/// In time order.
pub struct Agenda(VecDeque<(TimedAction, Origin)>);

impl Agenda {
    pub fn new(scripted: &[TimedAction]) -> Self {
        let entry = |event: &TimedAction| (event.clone(), Origin::Scenario);
        Self(scripted.iter().map(entry).collect())
    }

    /// It goes after those that are there for the same time.
    pub fn add(&mut self, event: TimedAction, origin: Origin) {
        let place = self.0.partition_point(|(other, _)| other.at <= event.at);
        self.0.insert(place, (event, origin));
    }

    /// Puts these in place of the scenario's actions that are left.
    pub fn replace_scripted(&mut self, scripted: &[TimedAction]) {
        let earlier = std::mem::replace(self, Self::new(scripted));
        for (event, origin) in earlier.0 {
            if !matches!(origin, Origin::Scenario) {
                self.add(event, origin);
            }
        }
    }

    pub fn next_time(&self) -> VirtualTime {
        self.0
            .front()
            .map_or(VirtualTime::NEVER, |(event, _)| event.at)
    }

    /// The first action, if its time has come.
    pub fn pop(&mut self, now: VirtualTime) -> Option<(Action, Origin)> {
        let (event, origin) = self.0.pop_front_if(|(event, _)| event.at <= now)?;
        Some((event.action, origin))
    }

    /// The node has lost its power in the middle of a reboot.
    pub fn cancel_reboot(&mut self, id: NodeId) {
        let restart = Action::Node(id, NodeAction::Restart);
        self.0
            .retain(|(event, origin)| !matches!(origin, Origin::Reboot) || event.action != restart);
    }

    /// Nothing more will happen, for this reason.
    pub fn give_up(&mut self, cause: &str) {
        for (_, origin) in self.0.drain(..) {
            if let Origin::Live(asker) = origin {
                asker.give_up(cause);
            }
        }
    }

    pub fn will_restart(&self, id: NodeId) -> bool {
        let restarts = [NodeAction::Restart, NodeAction::Reboot].map(|it| Action::Node(id, it));
        self.0
            .iter()
            .any(|(event, _)| restarts.contains(&event.action))
    }
}
