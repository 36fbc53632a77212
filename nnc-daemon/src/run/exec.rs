//! `vtctl exec`. A command takes virtual time, so a paused run goes on until it has ended.

use anyhow::Result;
use nsx_abi::control::Op;
use vtsim_plan::NodeId;
use vtsim_protocol::agent::ToAgent;
use vtsim_protocol::daemon::{ExecNews, Refusal, Request};

use super::Run;
use crate::clients::Asker;

impl Run<'_> {
    pub(super) fn exec(&mut self, name: &str, words: &[String], asker: Asker) -> Result<()> {
        match self.node_named(name) {
            Ok(id) if self.nodes[id.index()].is_busy() => {
                let number = self.next_exec;
                self.next_exec += 1;
                self.execs.insert((id, number), asker);
                return self.nodes[id.index()]
                    .vm()?
                    .tell(&self.events, &ToAgent::Exec(number, words.into()));
            }
            Ok(_) => asker.answer(Err(Refusal::BadRequest(format!(
                "{name} is frozen or down"
            )))),
            Err(cause) => asker.answer(Err(Refusal::BadRequest(cause))),
        }
        Ok(())
    }

    pub(super) fn on_exec_ended(&mut self, id: NodeId, number: u64, status: u8) -> Result<()> {
        if let Some(asker) = self.execs.remove(&(id, number)) {
            asker.tell(ExecNews::Exited(status));
            self.pause_again()?;
            self.on_request(Request::Status, asker)?;
        }
        Ok(())
    }

    /// Gives up on the commands in nodes that have stopped running, or on all.
    pub(super) fn abandon_execs(&mut self, all: bool) -> Result<()> {
        let lost = self
            .execs
            .extract_if(.., |(id, _), _| all || !self.nodes[id.index()].is_busy());
        for (_, asker) in lost.collect::<Vec<_>>() {
            asker.answer(Err(Refusal::Unmet(
                "the node stopped before the command ended".into(),
            )));
            self.pause_again()?;
        }
        Ok(())
    }

    fn pause_again(&mut self) -> Result<()> {
        self.pacing.hold_at = self
            .pacing
            .hold_at
            .max(self.clocks.timeline(Op::Pause, 0)?.limit);
        Ok(())
    }
}
