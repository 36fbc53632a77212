//! What the nodes say: their consoles, their agents' messages, and their halts.

use anyhow::{Result, bail};
use nsx_abi::VirtualTime;
use nsx_abi::control::Op;
use vtsim_plan::NodeId;
use vtsim_protocol::agent::{FromAgent, SETTLING, Setup, Stream, ToAgent};
use vtsim_protocol::daemon::{Event, ExecNews, Exit, NodeState};

use super::{Phase, Run, Source};

const MOST_FAULT_CHARS: usize = 300;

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
        self.nodes[id.index()].vm()?.listen(&self.events)?;
        let mut has_ended = false;
        while let Some(message) = self.nodes[id.index()].vm()?.next_message() {
            has_ended |= self.on_message(id, message)?;
        }
        if has_ended { self.progress() } else { Ok(()) }
    }

    /// Returns whether something has ended. The node may have forged the message.
    fn on_message(&mut self, id: NodeId, message: FromAgent) -> Result<bool> {
        let (services, node) = (
            self.plan.node(id).services.len(),
            &mut self.nodes[id.index()],
        );
        let (domain, is_booting) = (node.vm()?.domain, node.state() == NodeState::Booting);
        let has_ended = matches!(
            message,
            FromAgent::Exited(_) | FromAgent::ExecEnded(..) | FromAgent::Stopped
        );
        let tell = |number, news| {
            self.execs
                .get(&(id, number))
                .map_or((), |asker| asker.tell(news))
        };
        match message {
            FromAgent::Ready { zero_tsc } if is_booting => {
                self.clocks.domain(Op::Join, domain, zero_tsc)?;
            }
            FromAgent::Ready { .. } => return self.give_up_on(id, "its agent was ready twice"),
            FromAgent::Output(Stream::ExecStdout(number), bytes) => {
                tell(number, ExecNews::Stdout(bytes))
            }
            FromAgent::Output(Stream::ExecStderr(number), bytes) => {
                tell(number, ExecNews::Stderr(bytes))
            }
            FromAgent::Output(Stream::Service(index), _) | FromAgent::ServiceEnded(index, _)
                if usize::from(index) >= services =>
            {
                return self.give_up_on(id, "its agent spoke for a service that it lacks");
            }
            FromAgent::Output(stream, bytes) => self.owner.send(Event::Output(id, stream, bytes)),
            FromAgent::ExecEnded(number, status) => self.on_exec_ended(id, number, status)?,
            FromAgent::Out(path, piece) => {
                self.is_receiving_files = true;
                self.owner.send(Event::Out(id, path, piece));
            }
            FromAgent::Exited(status) if matches!(self.phase, Phase::Running) => {
                let at = self.clocks.domain(Op::Read, domain, 0)?.reading.stamp;
                node.status.exit = Some(Exit { status, at });
            }
            FromAgent::Exited(_) => {}
            FromAgent::ServiceEnded(index, status) => {
                let at = self.clocks.domain(Op::Read, domain, 0)?.reading.stamp;
                self.owner
                    .send(Event::ServiceEnded(id, index, Exit { status, at }));
            }
            FromAgent::Shortage(shortage) => self.owner.send(Event::Shortage(id, shortage)),
            FromAgent::Stopped => node.has_stopped = true,
            FromAgent::Failed(cause) => return self.give_up_on(id, &cause),
        }
        Ok(has_ended)
    }

    /// Once it has booted, a node whose agent breaks down takes only itself along.
    fn give_up_on(&mut self, id: NodeId, cause: &str) -> Result<bool> {
        let node = &mut self.nodes[id.index()];
        if node.state() == NodeState::Booting {
            bail!("node {} failed: {cause}", self.plan.node(id).name);
        }
        node.status
            .fault
            .get_or_insert(cause.chars().take(MOST_FAULT_CHARS).collect());
        node.halt(self.clocks, NodeState::Halted).map(|()| true)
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
