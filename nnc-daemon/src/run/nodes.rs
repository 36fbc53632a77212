//! All of a run's nodes: boots them, starts and stops their agents, and hears what they say.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use anyhow::{Context, Result, anyhow};
use nsx_abi::control::{DomainState, Op};
use nsx_abi::{Span, VirtualTime};
use vtsim_libxc::DomainId;
use vtsim_plan::{CardLink, Configuration, DEFAULT_START_DATE, NodeAction, NodeId};
use vtsim_protocol::agent::{FromAgent, Preparation, Setup, Stream, ToAgent, WARM_UP};
use vtsim_protocol::daemon::{Boot, Datapath, Event, Job, NodeState};
use vtsim_protocol::storage::Volume;

use super::boot_queue::BootQueue;
use super::channels::Channels;
use super::names::{Names, usual_hosts};
use super::node::{News, Node};
use crate::clients::Client;
use crate::clocks::{Clocks, Timekeeping};
use crate::platform::Platform;
use crate::toolstack::{Created, Origin, Templates, builder};
use crate::xenbus::Store;

/// NSX looks at every node that is off the timeline whenever it picks one.
const MAX_CONFIGURING: usize = 32;

pub struct Nodes<'a> {
    boot: &'a Boot,
    platform: &'a Platform,
    clocks: &'a Timekeeping,
    owner: &'a Client,
    /// Indexed by [`NodeId`].
    nodes: Vec<Node>,
    pub channels: Channels,
    pub store: Store,
    boot_queue: BootQueue<'a>,
    /// Only the direct path has them.
    templates: Option<Templates<'a>>,
    /// By the numbers of their domains.
    owners: BTreeMap<u32, NodeId>,
    /// Those that have a domain or a template which is on its way to the timeline.
    joining: BTreeSet<NodeId>,
    /// Those that have booted, and that [`Nodes::configure`] has yet to look at.
    fresh: BTreeSet<NodeId>,
    names: Names,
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
        let present = BTreeSet::from_iter(&boot.present);
        let (channels, is_direct) = (Channels::open()?, boot.datapath == Datapath::Direct);
        let open_xenstored = || vtsim_libxc::Store::open().context("cannot reach xenstored");
        Ok(Self {
            boot,
            platform,
            clocks,
            owner,
            nodes: guests
                .map(|(id, node)| Node::new(id, node, present.contains(&id)))
                .collect(),
            store: match is_direct {
                true => Store::Own(channels.store.clone()),
                false => Store::Xenstored(Rc::new(open_xenstored()?)),
            },
            channels,
            // On one clock a guest's waits cost no real time, and a clone has none.
            boot_queue: BootQueue::new(&boot.present, boot.cpus_share_a_clock || is_direct),
            templates: is_direct.then(|| Templates::new(boot, clocks.xen())),
            owners: BTreeMap::new(),
            joining: BTreeSet::new(),
            fresh: BTreeSet::new(),
            names: Names::default(),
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
        !self.boot_queue.is_empty() || !self.joining.is_empty()
    }

    /// Makes the next domain that is needed, as [`BootQueue::next`].
    pub async fn next_domain(&mut self) -> (NodeId, Result<Created>) {
        let (platform, xen, boot) = (self.platform, self.clocks.xen(), self.boot);
        let next = self.boot_queue.next(
            || self.joining.len(),
            |id, old| match &mut self.templates {
                Some(templates) => Box::pin(std::future::ready(templates.create(id, old))),
                None => Box::pin(platform.create_domain(xen, boot, id, old)),
            },
        );
        next.await
    }

    /// Gives a new domain its clock and its channels. It is still paused.
    pub fn attach(&mut self, id: NodeId, mut created: Created) -> Result<()> {
        let domain = created.domain;
        self.owners.insert(domain.0, id);
        self.joining.insert(id);
        self.channels.attach(id, &mut created)?;
        if !matches!(created.origin, Origin::Clone(..)) {
            self.clocks.domain(Op::Attach, domain, 0)?;
        }
        if let Origin::Template = created.origin {
            return Ok(());
        }
        self.nodes[id.index()].attach(self.clocks, domain)?;
        if self.templates.is_some() {
            builder::announce_cards(&self.store, domain, self.boot, id)?;
        }
        if let Origin::Clone(offer, console) = created.origin {
            self.show_console(id, console)?;
            self.channels.accept_agent(id, offer)?;
            self.set_up(id)?;
        }
        Ok(())
    }

    /// The domain that is booting as the template of this node's kind.
    fn template_for(&self, id: NodeId) -> Option<DomainId> {
        let booting = self.templates.as_ref()?.booting.as_ref()?;
        (booting.node == id).then_some(booting.domain)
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

    /// Gives some of the nodes that have just booted their configurations. Returns whether any had
    /// one left, and so is booting again.
    pub fn configure(&mut self, job: &Job) -> Result<bool> {
        let start_date = self.date_after(job.start_date)?;
        let most = match self.boot.cpus_share_a_clock {
            true => 1,
            false => MAX_CONFIGURING,
        };
        while self.joining.len() < most
            && let Some(id) = self.fresh.pop_first()
        {
            let (node, planned) = (&mut self.nodes[id.index()], &job.nodes[id.index()]);
            let container = job.containers[id.index()].clone();
            let mut volumes = Volume::all_of(&self.boot.guests[id.index()]);
            if planned.configuration == Configuration::default()
                && job.hosts.is_empty()
                && volumes.next().is_none()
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
                hosts: self.names.hosts(job, planned, container.is_some()),
                aliases: (container.iter().map(|_| self.names.aliases(job, planned))).collect(),
                container,
                are_disks_new: !node.has_restarted(),
                has_out: node.has_out(),
                start_date,
            };
            node.begin_configuring(self.clocks)?;
            self.joining.insert(id);
            self.channels.tell(id, &message)?;
        }
        Ok(!self.joining.is_empty())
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
                let old = node.start_over();
                if let Some(old) = old {
                    self.owners.remove(&old.0);
                }
                self.boot_queue.push(id, old);
                self.channels.detach(id).map(drop)
            }
        }
    }

    /// Passes the console's text on, and greets the agent once it has offered its channel there.
    pub fn read_console(&mut self, id: NodeId) -> Result<()> {
        let text = self.channels.vm(id)?.read_console();
        let is_template = self.template_for(id).is_some();
        if let Some(booting) = self.templates.as_mut().and_then(|it| it.booting.as_mut())
            && is_template
        {
            booting.console.extend(&text);
        }
        self.show_console(id, text)?;
        let Some(offer) = self.channels.vm(id)?.new_offer() else {
            return Ok(());
        };
        self.channels.accept_agent(id, offer)?;
        let known_nodes = if self.boot.arp { 0 } else { self.nodes.len() };
        let preparation = Preparation {
            hosts: usual_hosts(&self.boot.guests),
            known_nodes: known_nodes.try_into()?,
            is_template,
        };
        self.channels.tell(id, &ToAgent::Prepare(preparation))?;
        match is_template {
            true => Ok(()),
            false => self.set_up(id),
        }
    }

    fn show_console(&mut self, id: NodeId, text: Vec<u8>) -> Result<()> {
        if !text.is_empty() {
            let node = &mut self.nodes[id.index()];
            self.owner
                .send(node.output(self.clocks, Stream::Console, None, text)?);
        }
        Ok(())
    }

    /// Tells its agent which node it is.
    fn set_up(&mut self, id: NodeId) -> Result<()> {
        let (boot, guest) = (self.boot, &self.boot.guests[id.index()]);
        let setup = Setup {
            id,
            name: guest.name.clone(),
            named_interfaces: (boot.interfaces.of(id).len() - 1).try_into()?,
            volumes: Volume::all_of(guest).collect(),
            keeps_virtual_time: boot.keeps_virtual_time,
            start_date: self.date_after(DEFAULT_START_DATE)?,
        };
        self.channels.tell(id, &ToAgent::Setup(setup.into()))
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
        if let (&FromAgent::Ready { zero_tsc }, Some(template)) = (&message, self.template_for(id))
        {
            self.clocks.domain(Op::Join, template, zero_tsc)?;
            return Ok(Some(News::Nothing));
        }
        let node = &mut self.nodes[id.index()];
        node.on_message(self.clocks, message, services, is_running)
            .map(Some)
    }

    pub fn changes_seen(&self) -> u64 {
        self.changes_seen
    }

    /// As [`Nodes::refresh`], for those that have joined, frozen or halted.
    pub fn refresh_if_changed(&mut self, changes: u64) -> Result<()> {
        if std::mem::replace(&mut self.changes_seen, changes) == changes {
            return Ok(());
        } else if !self.clocks.is_virtual() {
            return self.refresh();
        }
        while let Some(domain) = self.clocks.take_changed()? {
            if let Some(&id) = self.owners.get(&domain.0) {
                self.refresh_node(id)?;
            }
        }
        Ok(())
    }

    /// Brings every node's status up to date, and deals with those that have finished booting.
    pub fn refresh(&mut self) -> Result<()> {
        let mut ids = self.boot.present.iter();
        ids.try_for_each(|&id| self.refresh_node(id))
    }

    fn refresh_node(&mut self, id: NodeId) -> Result<()> {
        if let Some(template) = self.template_for(id) {
            return self.refresh_template(id, template);
        }
        let node = &mut self.nodes[id.index()];
        let was_up = node.is_up();
        node.refresh(self.clocks)?;
        let has_booted = node.state() != NodeState::Booting && self.joining.remove(&id);
        match node.state() {
            NodeState::Running if has_booted => {
                node.apply_dilation(self.clocks)?;
                if !node.is_configured() {
                    self.fresh.insert(id);
                    self.owner.send(Event::Booted(id));
                }
            }
            NodeState::Halted if has_booted => return Err(self.halted_in_boot(id)),
            NodeState::Halted if was_up => {
                let (at, xen) = (node.status().lvt, self.clocks.xen());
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
        Ok(())
    }

    /// Once it has booted, the node waits for a domain again, and gets a clone.
    fn refresh_template(&mut self, id: NodeId, template: DomainId) -> Result<()> {
        let reading = self.clocks.domain(Op::Read, template, 0)?.reading;
        match DomainState::from_number(reading.state) {
            Some(DomainState::Halted) => return Err(self.halted_in_boot(id)),
            Some(DomainState::Joined) => {}
            _ => return Ok(()),
        }
        if let Some((keys, offer)) = self.channels.detach(id)?
            && let Some(templates) = &mut self.templates
            && let Some(booted) = templates.booting.take()
        {
            templates.add(booted, keys, offer)?;
        }
        self.owners.remove(&template.0);
        self.joining.remove(&id);
        self.boot_queue.push_front(id);
        Ok(())
    }

    fn halted_in_boot(&mut self, id: NodeId) -> anyhow::Error {
        let console = self.channels.vm(id).map(|vm| vm.console_tail());
        anyhow!(
            "node {} halted while it booted. The end of its console:\n{}",
            self.get(id).status().name,
            console.unwrap_or_default()
        )
    }
}
