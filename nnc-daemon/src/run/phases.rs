//! Moves a run from phase to phase, and keeps Xen's limit at the next time that needs Dom0.

use anyhow::Result;
use nsx_abi::control::Op;
use nsx_abi::{Span, VirtualTime};
use vtsim_protocol::daemon::{Event, Request, Status};

use super::{Phase, Run};

const LONGEST_LEAP_WITH_FLOWS: Span = Span::from_secs(1);

impl Run<'_> {
    /// NSX says that a frame is due, the limit is reached, or a node has joined or halted.
    pub(super) fn on_alert(&mut self) -> Result<()> {
        let timeline = self.clocks.timeline(Op::Read, 0)?;
        if matches!(self.phase, Phase::Running) {
            self.traffic.deliver(timeline.sys_lvt)?;
        }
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
        self.begin()?;
        self.poll_consoles()?;
        // Only NSX tells of a node that has booted or halted.
        if self.clocks.ordinary.is_some() {
            self.refresh_nodes()?;
            self.progress()?;
        }
        match self.phase {
            // A bridge port starts to forward a little after its link comes up, with no event.
            Phase::Booting | Phase::Restarting => self.progress(),
            Phase::Running => self.report(),
            Phase::Stopping(_) => {
                let sys_lvt = self.clocks.timeline(Op::Read, 0)?.sys_lvt;
                self.owner.send(Event::WindingDown(sys_lvt));
                Ok(())
            }
            Phase::Ready | Phase::Done(_) => Ok(()),
        }
    }

    pub(super) fn progress(&mut self) -> Result<()> {
        match &self.phase {
            Phase::Booting if self.has_booted()? => {
                self.phase = Phase::Ready;
                self.owner.send(Event::Ready);
                Ok(())
            }
            Phase::Restarting if self.has_booted()? => self.start(),
            Phase::Running => self.keep_running(),
            Phase::Stopping(_) => self.keep_stopping(),
            _ => Ok(()),
        }
    }

    fn keep_running(&mut self) -> Result<()> {
        let sys_lvt = self.clocks.timeline(Op::Read, 0)?.sys_lvt;
        if self.end_window(sys_lvt)? {
            return Ok(());
        }
        while let Some((action, asker)) = self.agenda.pop(sys_lvt) {
            self.act(&action, sys_lvt)?;
            if let Some(asker) = asker {
                self.on_request(Request::Status, asker)?;
            }
            if matches!(self.phase, Phase::Restarting) {
                return self
                    .clocks
                    .timeline(Op::SetLimit, sys_lvt.as_nanos())
                    .map(drop);
            }
        }
        self.end = self.planned_end(sys_lvt);
        self.abandon_execs(false)?;
        let hold_at = if self.execs.is_empty() {
            self.pacing.hold_at
        } else {
            VirtualTime::NEVER
        };
        let limit = self
            .end
            .min(hold_at)
            .min(self.agenda.next_time())
            .min(self.granted_until());
        // Xen knows nothing of flows, and would leap over more of them than the model gets through.
        let has_flows = self
            .plan
            .network
            .flows
            .iter()
            .any(|flow| flow.stop > sys_lvt);
        let limit = if has_flows {
            limit.min(sys_lvt + LONGEST_LEAP_WITH_FLOWS)
        } else {
            limit
        };
        self.traffic.closes_at = self.end;
        self.clocks.timeline(Op::SetLimit, limit.as_nanos())?;
        if sys_lvt >= self.pacing.hold_at && self.pacing.has_waiters() {
            if self.pacing.is_advancing {
                self.clocks.timeline(Op::PullUp, 0)?;
            }
            self.report()?;
            let status = self.status()?;
            self.pacing.arrived(&status);
        }
        if sys_lvt >= self.end {
            self.stop()
        } else {
            Ok(())
        }
    }

    pub(super) fn report(&mut self) -> Result<()> {
        self.owner.send(Event::Traffic(self.traffic.take_report()));
        self.owner.send(Event::Status(self.status()?));
        Ok(())
    }

    pub(super) fn status(&mut self) -> Result<Status> {
        let sys_lvt = self.clocks.timeline(Op::Read, 0)?.sys_lvt;
        self.refresh_nodes()?;
        Ok(Status {
            sys_lvt,
            paused: sys_lvt >= self.pacing.hold_at && self.execs.is_empty(),
            nodes: self.nodes.iter().map(|node| node.status.clone()).collect(),
            frames: self.traffic.counts(),
            lost_frames: 0,
            speed: None,
        })
    }
}
