//! The scripted and live actions that are yet to happen.

use std::collections::VecDeque;

use nsx_abi::VirtualTime;
use vtsim_plan::{Action, NodeAction, NodeId, TimedAction};

use crate::clients::Asker;

/// In time order. A live action has someone waiting for it.
pub struct Agenda(VecDeque<(TimedAction, Option<Asker>)>);

impl Agenda {
    pub fn new(scripted: &[TimedAction]) -> Self {
        Self(scripted.iter().map(|event| (event.clone(), None)).collect())
    }

    /// It goes after those that are there for the same time.
    pub fn add(&mut self, event: TimedAction, asker: Asker) {
        let place = self.0.partition_point(|(other, _)| other.at <= event.at);
        self.0.insert(place, (event, Some(asker)));
    }

    pub fn next_time(&self) -> VirtualTime {
        self.0
            .front()
            .map_or(VirtualTime::NEVER, |(event, _)| event.at)
    }

    /// The first action, if its time has come.
    pub fn pop(&mut self, now: VirtualTime) -> Option<(Action, Option<Asker>)> {
        let (event, asker) = self.0.pop_front_if(|(event, _)| event.at <= now)?;
        Some((event.action, asker))
    }

    /// Nothing more will happen, for this reason.
    pub fn give_up(&mut self, cause: &str) {
        for asker in self.0.drain(..).filter_map(|(_, asker)| asker) {
            asker.give_up(cause);
        }
    }

    pub fn will_restart(&self, id: NodeId) -> bool {
        let restart = Action::Node(id, NodeAction::Restart);
        self.0.iter().any(|(event, _)| event.action == restart)
    }
}
