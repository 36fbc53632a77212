//! Notices a rig that has hung, even one whose daemon still sends reports.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use vtsim_plan::VirtualTime;
use vtsim_protocol::daemon::{Event, NodeStatus};

use crate::timeouts::{HANG_TIMEOUT, POLL_PERIOD};

#[derive(Default)]
pub struct Watchdog {
    /// These two are as the daemon last reported them.
    sys_lvt: VirtualTime,
    nodes_hash: u64,
    /// The time spent waiting since the rig last made progress.
    stalled: Duration,
}

/// Of what changes while they work. A copy would take an allocation or two for each.
fn hash_of(nodes: &[NodeStatus]) -> u64 {
    let mut hasher = DefaultHasher::new();
    for node in nodes {
        (node.state as u8, node.lvt.as_nanos(), node.cpu.as_nanos()).hash(&mut hasher);
    }
    hasher.finish()
}

impl Watchdog {
    /// Regular reports count as progress only if a clock or a node has changed, or the run is paused.
    pub fn observe(&mut self, event: &Event) {
        let is_progress = match event {
            Event::Status(status) => {
                let new = (status.sys_lvt, hash_of(&status.nodes));
                let has_changed = new != (self.sys_lvt, self.nodes_hash);
                (self.sys_lvt, self.nodes_hash) = new;
                has_changed || status.paused
            }
            Event::WindingDown(time) => {
                let has_changed = *time != self.sys_lvt;
                self.sys_lvt = *time;
                has_changed
            }
            Event::Traffic(_) => false,
            _ => true,
        };
        if is_progress {
            self.note_progress();
        }
    }

    pub fn note_progress(&mut self) {
        self.stalled = Duration::ZERO;
    }

    /// Counts one wait for the daemon. If it took longer than a read may block, vtctl itself was
    /// stopped, by Ctrl-Z say, and the excess is not the rig's fault.
    pub fn add_wait(&mut self, waited: Duration) {
        self.stalled += waited.min(POLL_PERIOD);
    }

    /// Says why the rig counts as hung, if it does.
    pub fn hang(&self) -> Option<String> {
        (self.stalled > HANG_TIMEOUT)
            .then(|| format!("no progress for {} s", HANG_TIMEOUT.as_secs()))
    }
}

#[cfg(test)]
mod tests {
    use vtsim_protocol::daemon::Status;

    use super::*;

    /// Whether a rig that sends these events, one after each wait for 200 s, counts as hung.
    fn hangs(event: impl Fn(VirtualTime) -> Event) -> bool {
        let mut watchdog = Watchdog::default();
        (0..2000).any(|nanos| {
            watchdog.add_wait(POLL_PERIOD);
            watchdog.observe(&event(VirtualTime::from_nanos(nanos)));
            watchdog.hang().is_some()
        })
    }

    fn status(sys_lvt: VirtualTime, paused: bool) -> Event {
        Event::Status(Status {
            sys_lvt,
            paused,
            ..Status::default()
        })
    }

    #[test]
    fn reports_are_progress_only_if_time_moves_or_is_paused() {
        let stuck = VirtualTime::from_nanos(7);
        assert!(hangs(|_| status(stuck, false)));
        assert!(hangs(|_| Event::WindingDown(stuck)));
        assert!(!hangs(|_| status(stuck, true)));
        assert!(!hangs(|time| status(time, false)));
        assert!(!hangs(Event::WindingDown));
    }

    #[test]
    fn a_stop_of_vtctl_itself_is_no_hang() {
        let mut watchdog = Watchdog::default();
        watchdog.add_wait(10 * HANG_TIMEOUT);
        assert_eq!(watchdog.hang(), None);
    }
}
