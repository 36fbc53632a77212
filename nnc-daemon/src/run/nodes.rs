//! All of a run's nodes: boots them, starts and stops their agents, and hears what they say.

use anyhow::{Result, bail};
use nsx_abi::control::Op;
use nsx_abi::{Span, VirtualTime};
use vtsim_plan::{CardLink, Configuration, DEFAULT_START_DATE, NodeAction, NodeId};
use vtsim_protocol::agent::{Setup, Stream, ToAgent, WARM_UP};
use vtsim_protocol::daemon::{Boot, Event, Job, NodeState};
use vtsim_protocol::storage::Volume;

use super::boot_queue::BootQueue;
use super::channels::Channels;
use super::node::{News, Node};
use crate::clients::Client;
use crate::clocks::{Clocks, Timekeeping};
use crate::platform::Platform;
use crate::toolstack::Created;

pub struct Nodes<'a> {
    boot: &'a Boot,
    platform: &'a Platform,
    clocks: &'a Timekeeping,
    owner: &'a Client,
    /// Indexed by [`NodeId`].
    nodes: Vec<Node>,
    pub channels: Channels,
    boot_queue: BootQueue<'a>,
    /// Xen's count of joins, freezes and halts, as of the last alert.
    changes_seen: u64,
    /// Those whose kernels have asked to be started again, and when. The run takes them out.
    pub restarts_wanted: Vec<(NodeId, VirtualTime)>,
}

impl<'a> Nodes<'a> {
    pub fn new(
        boot: &'a Boot,
        platform: &'a Platform,
        clocks: &'a Timekeeping,
        owner: &'a Client,
    ) -> Result<Self> {
        let guests = boot.interfaces.nodes().zip(&boot.guests);
        Ok(Self {
            boot,
            platform,
            clocks,
            owner,
            nodes: guests
                .map(|(id, node)| Node::new(id, node, boot.present.contains(&id)))
                .collect(),
            channels: Channels::open()?,
            boot_queue: BootQueue::new(&boot.present, boot.cpus_share_a_clock),
            changes_seen: clocks.timeline(Op::Read, 0)?.changes,
            restarts_wanted: Vec::new(),
        })
    }

    pub fn all(&self) -> &[Node] {
        &self.nodes
    }

    pub fn get(&self, id: NodeId) -> &Node {
        &self.nodes[id.index()]
    }

    pub fn is_any_booting(&self) -> bool {
        let mut nodes = self.nodes.iter();
        nodes.any(|node| node.state() == NodeState::Booting)
    }

    /// Makes the next domain that is needed, as [`BootQueue::next`].
    pub async fn next_domain(&mut self) -> (NodeId, Result<Created>) {
        let (platform, xen, boot) = (self.platform, self.clocks.xen(), self.boot);
        let booting = self
            .nodes
            .iter()
            .filter(|node| node.domain().is_some() && node.state() == NodeState::Booting);
        let next = self.boot_queue.next(
            || booting.count(),
            |id, old| Box::pin(platform.create_domain(xen, boot, id, old)),
        );
        next.await
    }

    /// Lets a new domain start to boot.
    pub fn launch(&mut self, id: NodeId, created: &Created) -> Result<()> {
        self.nodes[id.index()].attach(self.clocks, created.domain)?;
        self.channels.attach(id, created)?;
        Ok(self.clocks.xen().unpause(created.domain)?)
    }

    pub fn load(&mut self, job: &Job) -> Result<()> {
        for (node, planned) in self.nodes.iter_mut().zip(&job.nodes) {
            node.load(self.clocks, planned, job.first_seed())?;
        }
        Ok(())
    }

    pub fn speed_up(&mut self, factor_of: impl Fn(NodeId) -> u32) -> Result<()> {
        let mut nodes = self.nodes.iter_mut();
        nodes.try_for_each(|node| node.speed_up(self.clocks, factor_of(node.id())))
    }

    /// Ends the warm-up.
    pub fn reseed(&mut self, seed: u64) -> Result<()> {
        for id in (0..).map(NodeId).take(self.nodes.len()) {
            self.nodes[id.index()].set_seed(self.clocks, seed)?;
            self.tell_if_up(id, &ToAgent::Reseed)?;
        }
        Ok(())
    }

    /// Gives the nodes that have just booted their configurations. Returns whether any has one, and
    /// so is booting again.
    pub fn configure(&mut self, job: &Job) -> Result<bool> {
        let (mut was_any, start_date) = (false, self.date_after(job.start_date)?);
        for node in self.nodes.iter_mut().filter(|node| !node.is_configured()) {
            let (planned, guest) = (
                &job.nodes[node.id().index()],
                &self.boot.guests[node.id().index()],
            );
            let container = job.containers[node.id().index()].clone();
            let has_volumes = Volume::all_of(guest).next().is_some();
            if planned.configuration == Configuration::default()
                && job.hosts.is_empty()
                && !has_volumes
                && container.is_none()
                && !node.has_out()
            {
                continue;
            }
            let message = ToAgent::Configure {
                node: Box::new(vtsim_plan::Node {
                    setup: None,
                    run: None,
                    services: Vec::new(),
                    ..planned.clone()
                }),
                groups: (container.iter().flat_map(|_| job.groups.clone())).collect(),
                container,
                are_disks_new: !node.has_restarted(),
                hosts: job.hosts.clone(),
                has_out: node.has_out(),
                start_date,
            };
            node.begin_configuring(self.clocks)?;
            self.channels.tell(node.id(), &message)?;
            was_any = true;
        }
        Ok(was_any)
    }

    /// The date for a node that joins now. One that restarts does so later than time 0.
    fn date_after(&self, start_date: Span) -> Result<Span> {
        Ok(start_date + VirtualTime::ZERO.until(self.clocks.sys_lvt()?))
    }

    /// A frozen node acts on it when it is thawed.
    pub fn tell_if_up(&mut self, id: NodeId, message: &ToAgent) -> Result<()> {
        match self.get(id).is_up() {
            true => self.channels.tell(id, message),
            false => Ok(()),
        }
    }

    /// Gives the nodes that have just booted their commands, and their cards' links.
    pub fn start(
        &mut self,
        job: &Job,
        mut links_of: impl FnMut(&Node) -> Vec<(u8, CardLink)>,
    ) -> Result<()> {
        let (now, start_date) = (self.clocks.sys_lvt()?, self.date_after(job.start_date)?);
        // In virtual time, a node must see nothing of Dom0's clock.
        let mut sent_tsc = 0;
        if let Timekeeping::Ordinary(ordinary) = self.clocks {
            sent_tsc = vtsim_channel::read_tsc();
            ordinary.set_time_zero(WARM_UP)?;
        }
        for (node, planned) in self.nodes.iter_mut().zip(&job.nodes) {
            if let Some(commands) = node.take_commands(self.clocks, planned, now)? {
                let start = ToAgent::Start {
                    node: commands.into(),
                    sent_tsc,
                    links: links_of(node),
                    start_date,
                };
                self.channels.tell(node.id(), &start)?;
            }
        }
        for domain in self.nodes.iter().filter_map(Node::domain) {
            self.platform.prioritise_netback(domain)?;
        }
        Ok(())
    }

    pub fn count_qdisc_drops(&mut self) {
        self.nodes.iter_mut().for_each(Node::count_qdisc_drops);
    }

    /// Tells the agents to end what still runs, and to send /out.
    pub fn stop(&mut self) -> Result<()> {
        for node in &mut self.nodes {
            // A frozen node has its /out to send too.
            node.thaw(self.clocks)?;
            if node.is_listening() {
                self.channels.tell(node.id(), &ToAgent::Stop)?;
            }
        }
        Ok(())
    }

    /// After a restart, the old domain and its interface last until [`Nodes::next_domain`].
    pub fn act(&mut self, id: NodeId, action: NodeAction, now: VirtualTime) -> Result<()> {
        let node = &mut self.nodes[id.index()];
        match action {
            NodeAction::Freeze => node.freeze(self.clocks),
            NodeAction::Thaw => node.thaw(self.clocks),
            NodeAction::Dilate(dilation) => node.dilate(self.clocks, dilation),
            NodeAction::Reboot if node.is_rebooting => Ok(()),
            NodeAction::Reboot => {
                node.is_rebooting = true;
                self.tell_if_up(id, &ToAgent::Reboot)
            }
            NodeAction::StepClock(step) => {
                node.wall_clock.step(step);
                self.tell_if_up(id, &ToAgent::StepClock(step))
            }
            NodeAction::SetDrift(drift) => {
                node.set_drift(self.clocks, drift, now)?;
                self.tell_if_up(id, &ToAgent::Drift(drift))
            }
            // The node finds out from its next request.
            NodeAction::FailDisk { .. } => Ok(()),
            NodeAction::Crash => node.halt(self.clocks, NodeState::Crashed),
            NodeAction::Restart => {
                node.halt(self.clocks, NodeState::Crashed)?;
                self.boot_queue.push(id, node.start_over());
                self.channels.detach(id)
            }
        }
    }

    /// Passes the console's text on, and greets the agent once it has offered its channel there.
    pub fn read_console(&mut self, id: NodeId) -> Result<()> {
        let text = self.channels.vm(id)?.read_console();
        if !text.is_empty() {
            let node = &mut self.nodes[id.index()];
            self.owner
                .send(node.output(self.clocks, Stream::Console, None, text)?);
        }
        if self.channels.accept_agent(id)? {
            let boot = self.boot;
            let setup = Setup {
                id,
                names: boot.guests.iter().map(|guest| guest.name.clone()).collect(),
                named_interfaces: (boot.interfaces.of(id).len() - 1).try_into()?,
                volumes: Volume::all_of(&boot.guests[id.index()]).collect(),
                arp: boot.arp,
                keeps_virtual_time: boot.keeps_virtual_time,
                start_date: self.date_after(DEFAULT_START_DATE)?,
            };
            self.channels.tell(id, &ToAgent::Setup(setup.into()))?;
        }
        Ok(())
    }

    /// Looks for what raises no event: text from xenconsoled, and in ordinary time a boot or a halt.
    pub fn poll(&mut self) -> Result<()> {
        for id in self.channels.polled_consoles() {
            self.read_console(id)?;
        }
        if self.clocks.is_virtual() {
            Ok(())
        } else {
            self.refresh()
        }
    }

    /// Takes the next message that has been read from the agent, as [`Node::on_message`].
    pub fn next_news(
        &mut self,
        id: NodeId,
        services: usize,
        is_running: bool,
    ) -> Result<Option<News>> {
        let Some(message) = self.channels.vm(id)?.next_message() else {
            return Ok(None);
        };
        let node = &mut self.nodes[id.index()];
        node.on_message(self.clocks, message, services, is_running)
            .map(Some)
    }

    pub fn changes_seen(&self) -> u64 {
        self.changes_seen
    }

    pub fn refresh_if_changed(&mut self, changes: u64) -> Result<()> {
        match std::mem::replace(&mut self.changes_seen, changes) == changes {
            true => Ok(()),
            false => self.refresh(),
        }
    }

    /// Brings every node's status up to date, and deals with those that have finished booting.
    pub fn refresh(&mut self) -> Result<()> {
        for node in &mut self.nodes {
            let (was_booting, was_up) = (node.state() == NodeState::Booting, node.is_up());
            node.refresh(self.clocks)?;
            match node.state() {
                NodeState::Running if was_booting => {
                    node.apply_dilation(self.clocks)?;
                    if !node.is_configured() {
                        self.owner.send(Event::Booted(node.id()));
                    }
                }
                NodeState::Halted if was_booting => bail!(
                    "node {} halted while it booted. The end of its console:\n{}",
                    node.status().name,
                    self.channels.vm(node.id())?.console_tail()
                ),
                NodeState::Halted if was_up => {
                    let (id, at, xen) = (node.id(), node.status().lvt, self.clocks.xen());
                    let usage = node.domain().and_then(|domain| xen.usage(domain).ok());
                    let wants_reboot = usage.is_some_and(|usage| usage.wants_reboot);
                    if wants_reboot && self.clocks.is_virtual() && node.grant_restart() {
                        self.restarts_wanted.push((id, at));
                    } else {
                        self.owner.send(Event::Halted(id, at));
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }
}
