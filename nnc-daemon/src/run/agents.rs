//! What the nodes say: their consoles, their agents' messages, and their halts.

use anyhow::{Context, Result, bail};
use nsx_abi::VirtualTime;
use nsx_abi::control::Op;
use vtsim_plan::NodeId;
use vtsim_protocol::agent::{FromAgent, SETTLING, Setup, Stream, ToAgent};
use vtsim_protocol::daemon::{Event, ExecNews, Exit, NodeState};

use super::{Phase, Run, Source};

impl Run<'_> {
    pub(super) fn on_console(&mut self, id: NodeId) -> Result<()> {
        let vm = self.nodes[id.index()].vm()?;
        let text = vm.read_console();
        if !text.is_empty() {
            self.owner.send(Event::Output(id, Stream::Console, text));
        }
        if let Some(port) = vm.accept_agent(&self.events)? {
            self.sources.insert(port, Source::Agent(id));
            let setup = ToAgent::Setup(self.setup(id)?.into());
            self.nodes[id.index()].vm()?.tell(&self.events, &setup)?;
        }
        Ok(())
    }

    /// For those that come through xenconsoled, and so raise no event here.
    pub(super) fn poll_consoles(&mut self) -> Result<()> {
        for (id, _) in self.plan.nodes_with_ids() {
            if self.nodes[id.index()]
                .vm
                .as_ref()
                .is_some_and(|vm| vm.console_port().is_none())
            {
                self.on_console(id)?;
            }
        }
        Ok(())
    }

    /// A node that restarts joins later than time 0, and counts from then.
    fn setup(&self, id: NodeId) -> Result<Setup> {
        let (plan, now) = (self.plan, self.clocks.timeline(Op::Read, 0)?.sys_lvt);
        Ok(Setup {
            id,
            names: plan.nodes.iter().map(|node| node.name.clone()).collect(),
            arp: plan.arp,
            keeps_virtual_time: plan.keeps_virtual_time(),
            start_date: plan.start_date + VirtualTime::ZERO.until(now),
        })
    }

    /// Gives the nodes that have just booted their commands.
    pub(super) fn start_agents(&mut self) -> Result<()> {
        let (now, sent_tsc) = (
            self.clocks.timeline(Op::Read, 0)?.sys_lvt,
            vtsim_channel::read_tsc(),
        );
        self.clocks
            .ordinary
            .iter()
            .try_for_each(|ordinary| ordinary.set_time_zero(SETTLING))?;
        for (node, planned) in self.nodes.iter_mut().zip(&self.plan.nodes) {
            if !std::mem::replace(&mut node.has_started, true) {
                let start = VirtualTime::ZERO + now.until(planned.start);
                let planned = vtsim_plan::Node {
                    start,
                    ..planned.clone()
                };
                node.vm()?.tell(
                    &self.events,
                    &ToAgent::Start {
                        node: planned.into(),
                        sent_tsc,
                    },
                )?;
            }
        }
        Ok(())
    }

    pub(super) fn on_agent(&mut self, id: NodeId) -> Result<()> {
        let (name, node) = (&self.plan.node(id).name, &mut self.nodes[id.index()]);
        let domain = node.vm()?.domain;
        let messages = node.vm()?.listen(&self.events);
        let mut has_ended = false;
        for message in messages.with_context(|| format!("node {name} garbled its channel"))? {
            let node = &mut self.nodes[id.index()];
            match message {
                FromAgent::Ready { zero_tsc } => {
                    self.clocks.domain(Op::Join, domain, zero_tsc)?;
                }
                FromAgent::Output(
                    stream @ (Stream::ExecStdout(number) | Stream::ExecStderr(number)),
                    bytes,
                ) => {
                    let news = if stream == Stream::ExecStdout(number) {
                        ExecNews::Stdout(bytes)
                    } else {
                        ExecNews::Stderr(bytes)
                    };
                    if let Some(asker) = self.execs.get(&(id, number)) {
                        asker.tell(news);
                    }
                }
                FromAgent::ExecEnded(number, status) => {
                    self.on_exec_ended(id, number, status)?;
                    has_ended = true;
                }
                FromAgent::Out(path, piece) => {
                    self.is_receiving_files = true;
                    self.owner.send(Event::Out(id, path, piece));
                }
                FromAgent::Output(stream, bytes) => {
                    self.owner.send(Event::Output(id, stream, bytes))
                }
                FromAgent::Exited(status) if matches!(self.phase, Phase::Running) => {
                    let at = self.clocks.domain(Op::Read, domain, 0)?.reading.stamp;
                    node.status.exit = Some(Exit { status, at });
                    has_ended = true;
                }
                FromAgent::Exited(_) => {}
                FromAgent::Stopped => (node.has_stopped, has_ended) = (true, true),
                FromAgent::Failed(cause) => bail!("node {name} failed: {cause}"),
            }
        }
        if has_ended { self.progress() } else { Ok(()) }
    }

    /// Brings every node's status up to date, and deals with those that have finished booting.
    pub(super) fn refresh_nodes(&mut self) -> Result<()> {
        for (id, node) in (0..).map(NodeId).zip(&mut self.nodes) {
            let before = node.state();
            node.refresh(self.clocks)?;
            match (before, node.state()) {
                (NodeState::Booting, NodeState::Running) => {
                    node.dilate(self.clocks, None)?;
                    self.owner.send(Event::Booted(id));
                }
                (NodeState::Booting, NodeState::Halted) => bail!(
                    "node {} halted while it booted. The end of its console:\n{}",
                    self.plan.node(id).name,
                    node.vm()?.console_tail()
                ),
                _ => {}
            }
        }
        Ok(())
    }
}
