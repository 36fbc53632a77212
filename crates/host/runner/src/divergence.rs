//! Until when a run of one scenario is the very run that another has had.
//!
//! That is more than comparing their events, because one that is yet to come can shape the past.

use vtsim_netmodel::Model;
use vtsim_plan::{
    Action, LinkSettings, NetworkAction, NodeAction, NodeId, OnCrash, Policy, Scenario, Span,
    TimedAction, VirtualTime,
};
use vtsim_protocol::daemon::Event;

/// What a run's events have shown.
#[derive(Default)]
pub struct Past {
    /// The run had not ended before this, and all events before it have come.
    known_until: VirtualTime,
    /// Each time that a node went down, or was told to.
    downs: Vec<(NodeId, VirtualTime)>,
}

impl Past {
    pub fn observe(&mut self, event: &Event, scenario: &Scenario) {
        match *event {
            Event::Status(ref status) | Event::Finished(ref status) => {
                self.known_until = status.sys_lvt;
            }
            Event::WarmedUp => self.known_until = scenario.seed_from,
            Event::Halted(id, at)
            | Event::RestartedItself(id, at)
            | Event::Acted(TimedAction {
                at,
                action: Action::Node(id, NodeAction::Crash | NodeAction::Reboot),
            }) => self.downs.push((id, at)),
            _ => {}
        }
    }
}

/// The first time at which a run of `new` may differ from that of `old`, which had this `past`.
pub fn divergence(old: &Scenario, past: &Past, new: &Scenario) -> VirtualTime {
    let with_old_draws = Scenario {
        seed: old.seed,
        events: old.events.clone(),
        ..new.clone()
    };
    // A frame that was sent earlier must have its bytes when it comes to such a link.
    let lacks_bytes = changes_need_bytes(new) && !changes_need_bytes(old);
    if with_old_draws != *old || lacks_bytes {
        return VirtualTime::ZERO;
    }
    let by_seed = match old.seed == new.seed {
        true => VirtualTime::NEVER,
        false if has_common_warm_up(new) => new.seed_from,
        false => VirtualTime::ZERO,
    };
    let common = old.events.iter().zip(&new.events);
    let common = common.take_while(|(old, new)| old == new).count();
    let by_events = [old, new].map(|it| it.events.get(common).map(|event| event.at));
    // A node that is down ends its scripts, and perhaps the run, only if no restart is to come.
    let by_restarts = past.downs.iter().filter(|&&(id, at)| {
        let node = new.node(id);
        let differs = |from| old.restarts_from(id, from) != new.restarts_from(id, from);
        (node.setup.is_some() || node.run.is_some())
            && (differs(at) || differs(at + Span::from_nanos(1)))
    });
    (by_events.into_iter().flatten())
        .chain(by_restarts.map(|&(_, at)| at))
        .fold(by_seed.min(past.known_until), Ord::min)
}

fn changes_need_bytes(scenario: &Scenario) -> bool {
    scenario.events.iter().any(|event| match &event.action {
        Action::Network(NetworkAction::Link(_, changes)) => changes
            .iter()
            .any(|change| LinkSettings::default().with(change).needs_bytes()),
        _ => false,
    })
}

/// Otherwise the ends of turns shape the run, or another simulator has part of its state.
pub fn is_indifferent_to_pauses(scenario: &Scenario) -> bool {
    let mut model = Model::new(&scenario.network, 0);
    let mut interfaces = scenario.network.interface_ids();
    scenario.policy == Policy::Exact
        && scenario.simulator.is_none()
        && interfaces.all(|to| model.lookahead(to) > Span::ZERO)
}

/// A disk that tears draws from the run's own seed, even in the warm-up.
pub fn has_common_warm_up(scenario: &Scenario) -> bool {
    let tears = |id| {
        let mut disks = scenario.node(id).disks.iter();
        disks.any(|disk| disk.on_crash == OnCrash::Tear)
    };
    let events = scenario.events.iter();
    let mut early = events.take_while(|event| event.at < scenario.seed_from);
    scenario.seed_from > VirtualTime::ZERO
        && !early.any(|event| {
            matches!(event.action, Action::Node(id, NodeAction::Restart | NodeAction::Reboot) if tears(id))
        })
}

#[cfg(test)]
mod tests {
    use vtsim_scenario::Source;

    use super::*;

    const NODES: &str = "
        seed_from = '1s'
        stop = '60s'
        [[node]]
        name = 'server'
        [[node]]
        name = 'client'
        run = 'sleep 50'";

    fn at(seconds: u64) -> VirtualTime {
        VirtualTime::ZERO + Span::from_secs(seconds)
    }

    /// Each event is a time in seconds, a node's number and an action.
    fn scenario(events: &[(u64, u16, NodeAction)]) -> Scenario {
        let source = Source::new("s.toml".as_ref(), NODES.into());
        let event = |&(seconds, node, action): &(u64, u16, _)| TimedAction {
            at: at(seconds),
            action: Action::Node(NodeId(node), action),
        };
        Scenario {
            events: events.iter().map(event).collect(),
            ..source.scenario().unwrap()
        }
    }

    /// The run of `old` has got to 40 s.
    fn diverges(old: &Scenario, new: &Scenario) -> VirtualTime {
        let mut past = Past::default();
        for event in &old.events {
            past.observe(&Event::Acted(event.clone()), old);
        }
        past.known_until = at(40);
        divergence(old, &past, new)
    }

    #[test]
    fn runs_part_at_their_first_other_event_their_seeds_or_any_other_key() {
        use NodeAction::{Freeze, Thaw};
        let old = scenario(&[(2, 0, Freeze), (9, 0, Thaw)]);
        assert_eq!(diverges(&old, &old), at(40));
        let shorter = scenario(&[(2, 0, Freeze), (5, 0, Thaw)]);
        assert_eq!(
            [diverges(&old, &shorter), diverges(&shorter, &old)],
            [at(5); 2]
        );
        assert_eq!(diverges(&old, &scenario(&[(2, 0, Freeze)])), at(9));
        let mut other = old.clone();
        other.seed += 1;
        assert_eq!(diverges(&old, &other), at(1));
        other.stop = at(59);
        assert_eq!(diverges(&old, &other), at(0));
    }

    #[test]
    fn a_restart_shapes_the_run_from_the_crash_on_if_its_node_has_a_script() {
        for (node, expected) in [(0, 9), (1, 2)] {
            let crash = (2, node, NodeAction::Crash);
            let (with, without) = (
                scenario(&[crash, (9, node, NodeAction::Restart)]),
                scenario(&[crash]),
            );
            assert_eq!(diverges(&with, &without), at(expected));
            assert_eq!(diverges(&without, &with), at(expected));
            let sooner = scenario(&[crash, (7, node, NodeAction::Restart)]);
            assert_eq!(diverges(&with, &sooner), at(7));
        }
    }
}
