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

    pub fn add(&mut self, event: TimedAction, asker: Asker) {
        let place = self.0.partition_point(|(other, _)| other.at <= event.at);
        self.0.insert(place, (event, Some(asker)));
    }

    pub fn next_time(&self) -> VirtualTime {
        self.0
            .front()
            .map_or(VirtualTime::NEVER, |(event, _)| event.at)
    }

    pub fn pop(&mut self, now: VirtualTime) -> Option<(Action, Option<Asker>)> {
        let (event, asker) = self.0.pop_front_if(|(event, _)| event.at <= now)?;
        Some((event.action, asker))
    }

    pub fn will_restart(&self, id: NodeId) -> bool {
        let restart = Action::Node(id, NodeAction::Restart);
        self.0.iter().any(|(event, _)| event.action == restart)
    }
}
