//! Answers the end of each window with a grant: from the ranks, a simulator, or the wall clock.

use std::thread::sleep;
use std::time::{Duration, Instant};

use vtsim_plan::{Span, VirtualTime};
use vtsim_protocol::daemon::Command;
use vtsim_protocol::window::{Grant, Leash, Window};

use super::Session;
use crate::error::RunError;

/// In real time, how far a paced run may be ahead.
const PACE_STEP: Duration = Duration::from_millis(20);
/// A run that has fallen further behind than this does not hurry to make it up.
const PACE_DEBT: Duration = Duration::from_millis(200);

pub struct Pace {
    /// Virtual seconds for each real one.
    factor: f64,
    /// The last window's end, and when that was due.
    last: Option<(VirtualTime, Instant)>,
}

impl Pace {
    pub fn new(factor: f64) -> Self {
        Self { factor, last: None }
    }

    /// Waits until `now` is due. Returns how far the next grant may go.
    fn wait_for(&mut self, now: VirtualTime) -> VirtualTime {
        let (then, due) = self.last.unwrap_or((now, Instant::now()));
        let due = due + Duration::from_nanos(then.until(now).as_nanos()).div_f64(self.factor);
        sleep(due.saturating_duration_since(Instant::now()));
        self.last = Some((now, due + due.elapsed().saturating_sub(PACE_DEBT)));
        now + Span::from_nanos(
            PACE_STEP
                .mul_f64(self.factor)
                .as_nanos()
                .try_into()
                .unwrap_or(u64::MAX),
        )
    }
}

impl Session<'_> {
    pub(super) fn leash(&self) -> Option<Leash> {
        match (&self.ranks, &self.simulator) {
            (Some(ranks), _) => Some(ranks.leash()),
            (_, Some(_)) => Some(Leash::Simulator),
            _ => self.pace.as_ref().map(|_| Leash::Alone),
        }
    }

    pub(super) fn on_window(&mut self, window: Window) -> Result<(), RunError> {
        let cap = self
            .pace
            .as_mut()
            .map_or(VirtualTime::NEVER, |pace| pace.wait_for(window.end));
        let grant = match (&mut self.ranks, &mut self.simulator) {
            (Some(ranks), _) => ranks.exchange(window, cap, self.recorder.as_mut())?,
            (_, Some(simulator)) => simulator.exchange(window, cap)?,
            _ => Grant {
                until: Some(cap),
                parcels: Vec::new(),
            },
        };
        self.mark(|watch| &mut watch.started);
        self.send(&Command::Grant(grant))
    }
}
