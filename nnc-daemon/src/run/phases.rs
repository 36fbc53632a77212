//! Moves a run from phase to phase, and keeps Xen's limit at the next time that needs Dom0.

use anyhow::Result;
use nsx_abi::control::{Op, Policy};
use nsx_abi::{Span, VirtualTime};
use vtsim_protocol::agent::{STOP_GRACE, ToAgent};
use vtsim_protocol::daemon::{Event, NodeState, Refusal, Request, Status};

use super::{Phase, Run};
use crate::clients::Asker;
use crate::node::Node;

/// After the agents' own grace, how long they may be silent before the last output is given up.
const LAST_OUTPUT: Span = Span::from_secs(1);
const LAST_TICK: Span = Span::from_millis(1);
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

    pub(super) fn on_request(&mut self, request: Request, asker: Asker) -> Result<()> {
        self.begin()?;
        match (&self.phase, &request) {
            (_, Request::Join(_) | Request::Leave(_)) => {
                asker.answer(Err(Refusal::BadRequest("a scenario is running".into())))
            }
            _ if self.clocks.ordinary.is_some() && request.needs_virtual_time() => {
                asker.answer(Err(Refusal::BadRequest(
                    "that needs virtual time, and this run is in ordinary time".into(),
                )))
            }
            (
                _,
                Request::Set {
                    policy: Some(Policy::Psx),
                    ..
                },
            ) => asker.answer(Err(Refusal::BadRequest(
                "psx needs nodes that have booted in ordinary time; set it in the scenario".into(),
            ))),
            (Phase::Booting | Phase::Ready | Phase::Restarting, _) => {
                self.deferred.push((request, asker))
            }
            (Phase::Running, Request::Status) => asker.answer(Ok(self.status()?)),
            (Phase::Running, Request::Change(change)) => {
                self.book(change, asker)?;
                self.progress()?;
            }
            (Phase::Running, Request::Set { policy, tick }) => {
                (self.policy, self.tick) = (policy.unwrap_or(self.policy), tick.or(self.tick));
                self.tune()?;
                asker.answer(Ok(self.status()?));
            }
            (Phase::Running, Request::Exec(name, words)) => {
                self.exec(name, words, asker)?;
                self.progress()?;
            }
            (Phase::Running, _) => {
                if let Some(asker) = self.pacing.steer(self.clocks, &request, asker)? {
                    asker.answer(Ok(self.status()?));
                }
                self.progress()?;
            }
            _ => asker.answer(Err(Refusal::Unmet("the run has ended".into()))),
        }
        Ok(())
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
            Phase::Stopping(status) => {
                let timeline = self.clocks.timeline(Op::Read, 0)?;
                let is_time_up = timeline.sys_lvt >= timeline.limit;
                if is_time_up && std::mem::take(&mut self.is_receiving_files) {
                    self.clocks
                        .timeline(Op::SetLimit, (timeline.limit + LAST_OUTPUT).as_nanos())?;
                } else if is_time_up || !self.nodes.iter().any(Node::is_busy) {
                    self.phase = Phase::Done(status.clone());
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn has_booted(&self) -> Result<bool> {
        let is_booting = self
            .nodes
            .iter()
            .any(|node| node.state() == NodeState::Booting);
        if is_booting {
            return Ok(false);
        }
        self.bridge.start_forwarding()?;
        self.traffic.is_forwarding()
    }

    pub(super) fn start(&mut self) -> Result<()> {
        self.phase = Phase::Running;
        self.start_agents()?;
        if let Some(settler) = &mut self.settler {
            self.nodes
                .iter()
                .flat_map(|node| &node.vm)
                .try_for_each(|vm| settler.raise_netback(vm.domain))?;
        }
        self.tune()?;
        self.progress()?;
        self.report()?;
        let mut deferred = std::mem::take(&mut self.deferred).into_iter();
        deferred.try_for_each(|(request, asker)| self.on_request(request, asker))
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

    /// When the last `run` ended, once all have. Going down ends one, unless a restart is to come.
    pub(super) fn last_run_ended(&self) -> Option<VirtualTime> {
        let runners = self.plan.nodes_with_ids().filter(|(id, node)| {
            node.run.is_some() && self.nodes[id.index()].state() != NodeState::Elsewhere
        });
        let mut ends = runners.map(|(id, _)| match &self.nodes[id.index()].status {
            status if status.state.is_down() && self.agenda.will_restart(id) => None,
            status => status
                .exit
                .map(|exit| exit.at)
                .or(status.state.is_down().then_some(status.lvt)),
        });
        ends.try_fold(VirtualTime::ZERO, |last, end| Some(last.max(end?)))
    }

    fn stop(&mut self) -> Result<()> {
        self.owner
            .send(Event::Traffic(self.traffic.close(self.end)?));
        let status = self.status()?;
        let cause = format!("the run ended at {}", self.end);
        self.pacing.give_up(&cause);
        while let Some((_, asker)) = self.agenda.pop(VirtualTime::NEVER) {
            if let Some(asker) = asker {
                asker.answer(Err(Refusal::Unmet(cause.clone())));
            }
        }
        self.abandon_execs(true)?;
        // No frame is sent from here on, so short turns would only cost time.
        self.clocks.timeline(Op::SetTick, LAST_TICK.as_nanos())?;
        // A frozen node has its /out to send too.
        self.nodes
            .iter_mut()
            .try_for_each(|node| node.change(self.clocks, &[NodeState::Frozen], Op::Thaw, 0))?;
        for node in self.nodes.iter_mut().filter(|node| node.is_busy()) {
            node.vm()?.tell(&self.events, &ToAgent::Stop)?;
        }
        self.clocks.timeline(
            Op::SetLimit,
            (self.end + STOP_GRACE + LAST_OUTPUT).as_nanos(),
        )?;
        self.phase = Phase::Stopping(status);
        self.progress()
    }

    fn report(&mut self) -> Result<()> {
        self.owner.send(Event::Traffic(self.traffic.take_report()));
        self.owner.send(Event::Status(self.status()?));
        Ok(())
    }

    fn status(&mut self) -> Result<Status> {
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
