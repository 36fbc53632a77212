//! What the nodes say: their consoles, their agents' messages, and their halts.

use anyhow::{Context, Result, bail};
use nsx_abi::control::Op;
use vtsim_plan::NodeId;
use vtsim_protocol::agent::{FromAgent, Setup, Stream, ToAgent};
use vtsim_protocol::daemon::{Event, Exit};

use super::{Phase, Run, Source};
use crate::node::Life;

impl Run<'_> {
    pub(super) fn on_console(&mut self, id: NodeId) -> Result<()> {
        let (plan, events) = (&self.job.plan, &self.events);
        let node = self.nodes.get_mut(&id).context("no such node")?;
        let text = node.read_console();
        if !text.is_empty() {
            self.owner.send(Event::Output(id, Stream::Console, text));
        }
        if let Some(port) = node.accept_agent(events)? {
            self.sources.insert(port, Source::Agent(id));
            let setup = Setup {
                id,
                node: plan.node(id).clone(),
                names: plan.nodes.iter().map(|node| node.name.clone()).collect(),
                arp: plan.arp,
                start_date: plan.start_date,
            };
            node.tell(events, &ToAgent::Setup(setup))?;
        }
        Ok(())
    }

    pub(super) fn on_agent(&mut self, id: NodeId) -> Result<()> {
        let name = &self.job.plan.node(id).name;
        let node = self.nodes.get_mut(&id).context("no such node")?;
        let messages = node.listen(&self.events);
        let mut has_ended = false;
        for message in messages.with_context(|| format!("node {name} garbled its channel"))? {
            match message {
                FromAgent::Ready { zero_tsc } => {
                    self.nsx.domain(Op::Join, node.domain, zero_tsc)?;
                }
                FromAgent::Output(stream, bytes) => {
                    self.owner.send(Event::Output(id, stream, bytes))
                }
                FromAgent::Exited(status) if matches!(self.phase, Phase::Running) => {
                    let at = node.read(self.nsx)?.stamp;
                    node.exit = Some(Exit { status, at });
                    has_ended = true;
                }
                FromAgent::Exited(_) => {}
                FromAgent::Stopped => {
                    node.life = Life::Stopped;
                    has_ended = true;
                }
                FromAgent::Failed(cause) => bail!("node {name} failed: {cause}"),
            }
        }
        if has_ended { self.progress() } else { Ok(()) }
    }

    /// Finds out which nodes have joined the timeline or halted.
    pub(super) fn refresh_nodes(&mut self) -> Result<()> {
        for (&id, node) in &mut self.nodes {
            let was_booting = node.life == Life::Booting;
            match node.refresh(self.nsx)? {
                Some(Life::Joined) => self.owner.send(Event::Booted(id)),
                Some(Life::Halted(_)) if was_booting => bail!(
                    "node {} halted while it booted. The end of its console:\n{}",
                    self.job.plan.node(id).name,
                    node.console_tail()
                ),
                _ => {}
            }
        }
        Ok(())
    }
}
