//! The end of a run: the nodes stop what still runs, and send their last output.

use anyhow::Result;
use nsx_abi::control::Op;
use nsx_abi::{Span, VirtualTime};
use vtsim_protocol::agent::{STOP_GRACE, ToAgent};
use vtsim_protocol::daemon::{Event, NodeState, Refusal};

use super::{Phase, Run};
use crate::node::Node;

/// After the agents' own grace, how long they may be silent before the last output is given up.
const LAST_OUTPUT: Span = Span::from_secs(1);
const LAST_TICK: Span = Span::from_millis(1);
const UNSTOPPED: &str = "it did not wind down, so its last output and /out may be missing";

impl Run<'_> {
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

    pub(super) fn stop(&mut self) -> Result<()> {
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

    pub(super) fn keep_stopping(&mut self) -> Result<()> {
        let timeline = self.clocks.timeline(Op::Read, 0)?;
        let is_time_up = timeline.sys_lvt >= timeline.limit;
        if is_time_up && std::mem::take(&mut self.is_receiving_files) {
            self.clocks
                .timeline(Op::SetLimit, (timeline.limit + LAST_OUTPUT).as_nanos())?;
        } else if let Phase::Stopping(status) = &self.phase
            && (is_time_up || !self.nodes.iter().any(Node::is_busy))
        {
            let mut status = status.clone();
            for (last, node) in status.nodes.iter_mut().zip(&self.nodes) {
                let was_up = matches!(last.state, NodeState::Running | NodeState::Frozen);
                let unstopped = (was_up && !node.has_stopped).then(|| UNSTOPPED.into());
                last.fault = node.status.fault.clone().or(unstopped);
            }
            status.frames = self.traffic.final_counts();
            self.phase = Phase::Done(status);
        }
        Ok(())
    }
}
