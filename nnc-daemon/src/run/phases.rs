//! Moves a run from phase to phase, and keeps Xen's limit at the next time that needs Dom0.

use anyhow::Result;
use nsx_abi::control::Op;
use nsx_abi::{Span, VirtualTime};
use vtsim_protocol::agent::{STOP_GRACE, ToAgent};
use vtsim_protocol::daemon::{Event, Refusal, Request, Status};

use super::{Phase, Run};
use crate::clients::Asker;
use crate::node::Life;

/// After the agents' own grace, how much longer they get to send the last output.
const LAST_OUTPUT: Span = Span::from_secs(1);

impl Run<'_> {
    /// NSX says that a frame is due, the limit is reached, or a node has joined or halted.
    pub(super) fn on_alert(&mut self) -> Result<()> {
        let timeline = self.nsx.timeline(Op::Read, 0)?;
        self.traffic.deliver(timeline.sys_lvt)?;
        let has_changed =
            std::mem::replace(&mut self.changes_seen, timeline.changes) != timeline.changes;
        if has_changed {
            self.refresh_nodes()?;
        }
        if has_changed || timeline.sys_lvt >= timeline.limit {
            self.progress()?;
        }
        Ok(())
    }

    pub(super) fn on_period(&mut self) -> Result<()> {
        match self.phase {
            // A bridge port starts to forward a little after its link comes up, with no event.
            Phase::Booting => self.progress()?,
            Phase::Running => self.owner.send(Event::Status(self.status()?)),
            Phase::Stopping(_) | Phase::Done(_) => {}
        }
        Ok(())
    }

    pub(super) fn on_request(&mut self, request: Request, asker: Asker) -> Result<()> {
        match (&self.phase, &request) {
            (Phase::Booting, _) => self.early.push((request, asker)),
            (Phase::Running, Request::Status) => asker.answer(Ok(self.status()?)),
            (Phase::Running, _) => {
                let answerable = self.pacing.steer(self.nsx, &request, asker)?;
                self.progress()?;
                if let Some(asker) = answerable {
                    asker.answer(Ok(self.status()?));
                }
            }
            _ => asker.answer(Err(Refusal::Unmet("the run has ended".into()))),
        }
        Ok(())
    }

    pub(super) fn progress(&mut self) -> Result<()> {
        match &self.phase {
            Phase::Booting if self.has_booted()? => self.start(),
            Phase::Running => self.keep_running(),
            Phase::Stopping(status) => {
                let timeline = self.nsx.timeline(Op::Read, 0)?;
                let is_busy = self.nodes.values().any(|node| node.life == Life::Joined);
                if !is_busy || timeline.sys_lvt >= timeline.limit {
                    self.phase = Phase::Done(status.clone());
                }
                Ok(())
            }
            Phase::Booting | Phase::Done(_) => Ok(()),
        }
    }

    fn has_booted(&self) -> Result<bool> {
        let joined = self.nodes.values().filter(|node| node.life == Life::Joined);
        if joined.count() < self.job.plan.nodes.len() {
            return Ok(false);
        }
        self.nodes
            .values()
            .try_fold(true, |all, node| Ok(all && node.vif.is_forwarding()?))
    }

    fn start(&mut self) -> Result<()> {
        self.phase = Phase::Running;
        self.owner.send(Event::Started);
        self.owner.send(Event::Status(self.status()?));
        for (request, asker) in std::mem::take(&mut self.early) {
            self.on_request(request, asker)?;
        }
        self.progress()
    }

    fn keep_running(&mut self) -> Result<()> {
        let sys_lvt = self.nsx.timeline(Op::Read, 0)?.sys_lvt;
        if let Some(last) = self.last_run_ended() {
            self.end = self.end.min(last.max(sys_lvt));
            self.traffic.close_at(self.end);
        }
        self.nsx
            .timeline(Op::SetLimit, self.end.min(self.pacing.hold_at).as_nanos())?;
        if sys_lvt >= self.pacing.hold_at && self.pacing.has_waiters() {
            let status = self.status()?;
            self.pacing.arrived(&status);
        }
        if sys_lvt >= self.end {
            self.stop()
        } else {
            Ok(())
        }
    }

    /// When the last `run` ended, once all have. A halt ends a node's `run` too.
    fn last_run_ended(&self) -> Option<VirtualTime> {
        let runners = self
            .nodes
            .iter()
            .filter(|(id, _)| self.job.plan.node(**id).run.is_some());
        let mut ends = runners.map(|(_, node)| match (node.exit, node.life) {
            (Some(exit), _) => Some(exit.at),
            (None, Life::Halted(at)) => Some(at),
            (None, _) => None,
        });
        let first = ends.next()??;
        ends.try_fold(first, |last, end| Some(last.max(end?)))
    }

    fn stop(&mut self) -> Result<()> {
        let mut status = self.status()?;
        for node in self.nodes.values() {
            let overflow = node.vif.dropped()?.min(status.frames.delivered);
            status.frames.delivered -= overflow;
            status.frames.dropped.queue += overflow;
        }
        self.pacing
            .give_up(&format!("the run ended at {}", self.end));
        self.traffic.close_at(VirtualTime::ZERO);
        self.traffic.abandon()?;
        for node in self
            .nodes
            .values_mut()
            .filter(|node| node.life == Life::Joined)
        {
            node.tell(&self.events, &ToAgent::Stop)?;
        }
        self.nsx.timeline(
            Op::SetLimit,
            (self.end + STOP_GRACE + LAST_OUTPUT).as_nanos(),
        )?;
        self.phase = Phase::Stopping(status);
        self.progress()
    }

    fn status(&self) -> Result<Status> {
        let sys_lvt = self.nsx.timeline(Op::Read, 0)?.sys_lvt;
        let nodes = self.nodes.iter();
        Ok(Status {
            sys_lvt,
            paused: sys_lvt >= self.pacing.hold_at,
            nodes: nodes
                .map(|(&id, node)| node.status(self.nsx, &self.job.plan.node(id).name))
                .collect::<Result<_>>()?,
            frames: self.traffic.counts(),
        })
    }
}
