//! Rank 0's part: makes one run of the ranks' events, and works out their grants.

use vtsim_plan::{PortSignal, Rank, Scenario, Span, VirtualTime};
use vtsim_protocol::daemon::{Event, NodeState, Status};
use vtsim_protocol::window::{Grant, Window};

use vtsim_results::RunError;

/// The ranks' output reaches rank 0 only at the end of a window. So even ranks with no link
/// between them end one this often.
const MAX_LOOKAHEAD: Span = Span::from_secs(1);

pub struct Merger<'a> {
    scenario: &'a Scenario,
    /// The least time that a packet takes from one rank to another.
    lookahead: Span,
    /// The latest of each rank.
    statuses: Vec<Option<Status>>,
    /// Those that have come in since the last grants.
    windows: Vec<Window>,
    /// When the last `run` ended, once all have. The ranks go on to the end of their window, but
    /// the run's time is reported as no later than this.
    end: VirtualTime,
    /// When a run that fails fast is to end, once it has failed.
    pub early_stop: VirtualTime,
}

impl<'a> Merger<'a> {
    pub fn new(scenario: &'a Scenario, count: Rank, lookahead: Span) -> Self {
        Self {
            scenario,
            lookahead: lookahead.min(MAX_LOOKAHEAD),
            statuses: vec![None; count.into()],
            windows: Vec::new(),
            end: VirtualTime::NEVER,
            early_stop: VirtualTime::NEVER,
        }
    }

    /// Takes one rank's event. Returns the event to record for the whole run, if there is one.
    pub fn add(&mut self, rank: Rank, event: Event) -> Option<Event> {
        match event {
            Event::Window(window) => {
                self.windows.push(window);
                None
            }
            // Every rank carries out every action, and rank 0's report of it is enough.
            Event::Acted(_) if rank > 0 => None,
            Event::Status(status) | Event::Finished(status) => {
                self.statuses[usize::from(rank)] = Some(status);
                self.status().map(Event::Status)
            }
            other => Some(other),
        }
    }

    /// None until every rank has reported. The reports are of different ages, so no clock is shown
    /// ahead of the oldest.
    fn status(&self) -> Option<Status> {
        let mut all = self.statuses.first()?.clone()?;
        for status in &self.statuses[1..] {
            let status = status.as_ref()?;
            all.sys_lvt = all.sys_lvt.min(status.sys_lvt).min(self.end);
            all.frames.add(&status.frames);
            for (merged, node) in all.nodes.iter_mut().zip(&status.nodes) {
                if node.state != NodeState::Elsewhere {
                    merged.clone_from(node);
                }
            }
        }
        for node in &mut all.nodes {
            if node.state == NodeState::Running {
                node.lvt = all.sys_lvt;
                node.vcpus.fill(all.sys_lvt);
            }
        }
        Some(all)
    }

    /// One for each rank, none of which goes past `cap`. Every rank's window must have been added.
    pub fn grants(&mut self, cap: VirtualTime) -> Result<Vec<Grant>, RunError> {
        let windows = std::mem::take(&mut self.windows);
        let now = windows[0].end;
        if windows.len() != self.statuses.len() || windows.iter().any(|window| window.end != now) {
            return Err(RunError::Failed(format!(
                "the ranks are out of step at {now}"
            )));
        }
        let has_stopped = (now >= self.early_stop).then_some(now);
        let cap = cap.min(self.early_stop);
        let until = match self.end_of_runs(&windows).or(has_stopped) {
            Some(end) => {
                self.end = end;
                None
            }
            None => {
                let safe = first_activity(&windows) + self.lookahead;
                // A packet must be in its new rank's model before an event changes its link.
                Some(safe.min(cap).min(self.next_event_or_stop(now)))
            }
        };
        let grant = Grant {
            until,
            packets: Vec::new(),
            signals: signals(&windows).collect(),
        };
        let mut grants = vec![grant; windows.len()];
        for packet in windows.into_iter().flat_map(|window| window.packets) {
            grants[usize::from(packet.rank)].packets.push(packet);
        }
        Ok(grants)
    }

    /// When the last `run` on any rank ended, if the scenario has some and all have ended.
    fn end_of_runs(&self, windows: &[Window]) -> Option<VirtualTime> {
        let mut last = VirtualTime::ZERO;
        for window in windows {
            last = last.max(window.runs_ended?);
        }
        self.scenario.has_runs().then_some(last)
    }

    fn next_event_or_stop(&self, now: VirtualTime) -> VirtualTime {
        let events = &self.scenario.events;
        let next = events.get(events.partition_point(|event| event.at <= now));
        next.map_or(self.scenario.stop, |event| event.at)
    }
}

fn signals(windows: &[Window]) -> impl Iterator<Item = PortSignal> {
    windows.iter().flat_map(|window| &window.signals).copied()
}

/// The earliest that any rank may send: by itself, or in answer to a packet that is on its way.
fn first_activity(windows: &[Window]) -> VirtualTime {
    let by_itself = windows.iter().map(|window| window.quiet_until);
    let packets = windows.iter().flat_map(|window| &window.packets);
    by_itself
        .chain(packets.map(|packet| packet.arrives))
        .chain(signals(windows).map(|signal| signal.arrives))
        .fold(VirtualTime::NEVER, Ord::min)
}

#[cfg(test)]
mod tests {
    use vtsim_plan::{RemotePacket, Way};
    use vtsim_protocol::daemon::NodeStatus;

    use super::*;

    const SCENARIO: &str = r#"
        stop = "10s"
        [network]
        latency = "5ms"
        [[node]]
        name = "a"
        run = "true"
        [[node]]
        name = "b"
        [[event]]
        at = "1s"
        node = "b"
        action = "freeze"
    "#;
    const LOOKAHEAD: Span = Span::from_millis(5);

    fn scenario() -> Scenario {
        vtsim_scenario::parse(SCENARIO, "test.toml".as_ref()).unwrap()
    }

    fn at(millis: u64) -> VirtualTime {
        VirtualTime::ZERO + Span::from_millis(millis)
    }

    fn window(end_ms: u64, quiet_until_ms: u64) -> Window {
        Window {
            end: at(end_ms),
            quiet_until: at(quiet_until_ms),
            runs_ended: None,
            packets: Vec::new(),
            signals: Vec::new(),
        }
    }

    fn grants(windows: [Window; 2], cap: VirtualTime) -> Result<Vec<Grant>, RunError> {
        let scenario = scenario();
        let mut merger = Merger::new(&scenario, 2, LOOKAHEAD);
        for (rank, window) in (0..).zip(windows) {
            assert_eq!(merger.add(rank, Event::Window(window)), None);
        }
        merger.grants(cap)
    }

    /// The end that both ranks are granted.
    fn until(windows: [Window; 2], cap: VirtualTime) -> Option<VirtualTime> {
        let grants = grants(windows, cap).unwrap();
        assert_eq!(grants[0].until, grants[1].until);
        grants[0].until
    }

    #[test]
    fn a_grant_ends_one_lookahead_after_the_first_activity_or_at_a_limit() {
        let never = VirtualTime::NEVER;
        let busy = || [window(10, 300), window(10, 200)];
        assert_eq!(until(busy(), never), Some(at(205)));
        assert_eq!(until(busy(), at(30)), Some(at(30)));
        let idle = |now| [window(now, 60_000), window(now, 60_000)];
        assert_eq!(until(idle(10), never), Some(at(1000)));
        assert_eq!(until(idle(1000), never), Some(at(10_000)));
    }

    #[test]
    fn a_packet_goes_to_its_rank_and_counts_as_activity() {
        let packet = RemotePacket {
            rank: 1,
            arrives: at(12),
            way: Way::Wire(0),
            bytes: 60,
            flow: 0,
            alterations: Default::default(),
            targets: Vec::new(),
            payload: None,
        };
        let mut windows = [window(10, 300), window(10, 200)];
        windows[0].packets.push(packet.clone());
        let grants = grants(windows, VirtualTime::NEVER).unwrap();
        assert_eq!(grants[0].until, Some(at(17)));
        assert_eq!(grants[0].packets, []);
        assert_eq!(grants[1].packets, [packet]);
    }

    #[test]
    fn the_run_ends_once_the_runs_of_every_rank_have() {
        let mut windows = [window(10, 20), window(10, 20)];
        windows[1].runs_ended = Some(at(0));
        assert_eq!(until(windows.clone(), VirtualTime::NEVER), Some(at(25)));
        windows[0].runs_ended = Some(at(8));
        assert_eq!(until(windows, VirtualTime::NEVER), None);
    }

    #[test]
    fn windows_with_different_ends_are_an_error() {
        assert!(grants([window(10, 20), window(11, 20)], VirtualTime::NEVER).is_err());
    }

    #[test]
    fn the_status_has_each_node_from_its_rank_at_the_oldest_time() {
        use NodeState::{Elsewhere, Frozen, Running};
        let status = |millis, nodes: [(NodeState, u64); 2]| {
            let node = |(state, lvt_ms)| NodeStatus {
                state,
                lvt: at(lvt_ms),
                ..NodeStatus::default()
            };
            Event::Status(Status {
                sys_lvt: at(millis),
                nodes: nodes.map(node).into(),
                ..Status::default()
            })
        };
        let scenario = scenario();
        let mut merger = Merger::new(&scenario, 2, LOOKAHEAD);
        assert_eq!(
            merger.add(0, status(30, [(Running, 31), (Elsewhere, 0)])),
            None
        );
        assert_eq!(
            merger.add(1, status(20, [(Elsewhere, 0), (Frozen, 7)])),
            Some(status(20, [(Running, 20), (Frozen, 7)]))
        );
    }
}
