//! A run on a leash: it reports at the end of each grant, and waits for the next.

use anyhow::{Context, Result};
use nsx_abi::VirtualTime;
use nsx_abi::control::Op;
use vtsim_protocol::daemon::Event;
use vtsim_protocol::window::{Grant, Leash, Window};

use super::Run;

pub struct Granted<'a> {
    pub leash: &'a Leash,
    until: VirtualTime,
    is_awaited: bool,
    is_last: bool,
}

impl<'a> Granted<'a> {
    pub fn nothing(leash: &'a Leash) -> Self {
        Self {
            leash,
            until: VirtualTime::ZERO,
            is_awaited: false,
            is_last: false,
        }
    }
}

impl Run<'_> {
    pub(super) fn granted_until(&self) -> VirtualTime {
        self.granted
            .as_ref()
            .map_or(VirtualTime::NEVER, |granted| granted.until)
    }

    pub(super) fn awaits_grant(&self) -> bool {
        self.granted
            .as_ref()
            .is_some_and(|granted| granted.is_awaited)
    }

    /// When the run is to end, as far as is known at `now`.
    pub(super) fn planned_end(&self, now: VirtualTime) -> VirtualTime {
        let last = match &self.granted {
            Some(Granted {
                leash: Leash::Rank { .. },
                is_last,
                ..
            }) => is_last.then_some(now),
            _ => self.last_run_ended().filter(|_| self.plan.has_runs()),
        };
        last.map_or(self.plan.stop, |last| last.max(now))
    }

    /// Returns whether the clocks must wait for a grant.
    pub(super) fn end_window(&mut self, now: VirtualTime) -> Result<bool> {
        if now < self.granted_until() || now >= self.planned_end(now) {
            return Ok(false);
        }
        let granted = self.granted.as_mut().context("there is no leash")?;
        if !std::mem::replace(&mut granted.is_awaited, true) {
            let nodes = self
                .clocks
                .timeline(Op::SetLimit, now.as_nanos())?
                .quiet_until;
            let report = self.traffic.take_report();
            if report != Default::default() {
                self.owner.send(Event::Traffic(report));
            }
            self.owner.send(Event::Window(Window {
                end: now,
                quiet_until: nodes
                    .min(self.traffic.quiet_until())
                    .min(self.agenda.next_time())
                    .max(now),
                runs_ended: self.last_run_ended(),
                parcels: std::mem::take(&mut self.traffic.parcels),
            }));
        }
        Ok(true)
    }

    pub(super) fn on_grant(&mut self, grant: Grant) -> Result<()> {
        self.begin()?;
        let granted = self
            .granted
            .as_mut()
            .filter(|granted| granted.is_awaited)
            .context("a grant came unasked")?;
        let now = granted.until;
        (granted.until, granted.is_last, granted.is_awaited) =
            (grant.until.unwrap_or(now), grant.until.is_none(), false);
        self.traffic.take_in(grant.parcels, now)?;
        self.progress()
    }
}
