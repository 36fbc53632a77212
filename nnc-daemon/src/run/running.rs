//! A run from time 0 to its nodes' last output.
//!
//! What comes from Xen, the nodes and vtctl is only noted. The step then does all that is due, and
//! leaves Xen's limit at the next time that needs Dom0.

use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Result, ensure};
use nsx_abi::control::{DomainState, MAX_LEAD, Op, Progress};
use nsx_abi::{Span, VirtualTime};
use vtsim_plan::{Action, NodeAction, NodeId, Policy, TimedAction, TrafficReport};
use vtsim_protocol::agent::ToAgent;
use vtsim_protocol::cards::CardNews;
use vtsim_protocol::daemon::{Command, Event, Job, NodeState, Request, Status};
use vtsim_protocol::shell::Input;
use vtsim_protocol::storage::Volume;
use vtsim_protocol::window::Window;

use super::agenda::{Agenda, Origin};
use super::cards::Cards;
use super::changes;
use super::channels::Source;
use super::ending::{WindDown, last_run_ended};
use super::node::News;
use super::rig::{BUSY, Rig, Wake, screen};
use super::steering::{REWOUND, Steering};
use super::tcp_watch::TcpWatch;
use super::warm_up::WarmUp;
use super::windows::Windows;
use crate::clients::{Asker, Client};
use crate::clocks::{self, Clocks};
use crate::datapath::{Batch, DataPath};
use crate::event_loop::Activity;
use crate::traffic::Traffic;

/// Xen knows nothing of background flows. Unbounded, it would leap over more of their packets
/// than the model gets through in good time.
const MAX_LEAP_WITH_FLOWS: Span = Span::from_secs(1);

/// From the end of a node's last process to its restart. Its last frames arrive meanwhile.
const REBOOT_DELAY: Span = Span::from_millis(100);

const ENDED: &str = "the run has ended";

enum Phase {
    /// Time stands while nodes are configured, or boot again.
    Joining,
    Running,
    WindingDown(WindDown),
    Done(Status),
}

pub struct Running<'a, D: DataPath> {
    rig: Rig<'a>,
    /// Commands change its policy, tick, seed and stop.
    job: Job,
    phase: Phase,
    traffic: Traffic<'a, D>,
    agenda: Agenda,
    warm_up: WarmUp,
    cards: Cards<'a>,
    tcp: TcpWatch,
    steering: Steering<'a>,
    windows: Windows,
    /// How many of the nodes' requests for modules vtctl has yet to answer.
    modules_awaited: usize,
    /// When the run ends, as far as is known.
    end: VirtualTime,
    /// Whether any node has a `run`. The scripts of this many first nodes were last seen ended.
    has_runs: bool,
    nodes_ended: usize,
    /// These two are what the next step has to do.
    requests: VecDeque<(Request, Asker)>,
    needs_step: bool,
}

impl<'a, D: DataPath> Running<'a, D> {
    pub fn new(mut rig: Rig<'a>, path: D, job: Job) -> Result<Self> {
        ensure!(
            job.nodes.len() == rig.nodes.all().len(),
            "the job is not for the nodes that have booted"
        );
        let (clocks, sync_mode) = (rig.clocks, job.sync_mode.as_ref());
        let mut traffic = Traffic::new(
            clocks,
            path,
            &job.network,
            job.first_seed(),
            sync_mode,
            &job.capturing,
        )?;
        for event in &job.events {
            traffic.expect(&event.action)?;
        }
        for node in rig.nodes.all() {
            if let Some(domain) = node.domain() {
                traffic.add_node(node.id(), domain);
            }
        }
        if job.policy == Policy::Psx {
            clocks::set_turns(clocks.xen(), Policy::Psx, job.tick)?;
        }
        rig.nodes.load(&job)?;
        rig.devices.load(&job.nodes);
        Ok(Self {
            cards: Cards::new(rig.owner, &job.network),
            tcp: TcpWatch::new(job.watches_tcp, job.network.sample_period),
            rig,
            phase: Phase::Joining,
            traffic,
            agenda: Agenda::new(&job.events),
            warm_up: WarmUp::of(&job),
            steering: Steering::new(clocks, job.pause_at, job.stop),
            windows: Windows::new(sync_mode),
            modules_awaited: 0,
            end: VirtualTime::NEVER,
            has_runs: job.nodes.iter().any(|node| node.run.is_some()),
            nodes_ended: 0,
            requests: VecDeque::new(),
            needs_step: true,
            job,
        })
    }
}

impl<D: DataPath> Activity for Running<'_, D> {
    type Outcome = Status;
    type Wake = Wake;

    fn frames(&self) -> BorrowedFd<'_> {
        self.traffic.path.as_fd()
    }

    fn events(&self) -> BorrowedFd<'_> {
        self.rig.nodes.channels.as_fd()
    }

    fn urgent(&self) -> Option<BorrowedFd<'_>> {
        self.rig.devices.watch()
    }

    fn on_frames(&mut self, batch: Batch) -> Result<bool> {
        self.traffic.receive(batch)
    }

    fn on_events(&mut self) -> Result<bool> {
        let ports = self.rig.nodes.channels.take_pending()?;
        for &port in &ports {
            match self.rig.nodes.channels.source(port) {
                Some(Source::Scheduler) => self.on_alert()?,
                Some(Source::Console(id)) => self.rig.nodes.read_console(id)?,
                Some(Source::Store(id)) => self.rig.nodes.channels.serve_store(id)?,
                Some(Source::Agent(id)) => self.on_agent(id)?,
                Some(Source::Device(id, volume)) => self.on_device(id, volume)?,
                // Its node has just been restarted.
                None => {}
            }
        }
        Ok(!ports.is_empty())
    }

    fn on_command(&mut self, command: Command, client: Client) -> Result<()> {
        match command {
            Command::Grant(grant) => {
                let now = self.windows.grant(grant.until)?;
                self.traffic.take_in(grant.packets, now)?;
                for signal in grant.signals {
                    self.cards.expect(signal, &self.job.network);
                }
                self.needs_step = true;
            }
            Command::Modules(id, reply) => {
                self.needs_step |= self.waits_for_modules();
                self.modules_awaited = self.modules_awaited.saturating_sub(1);
                self.rig.nodes.channels.tell(id, &ToAgent::Modules(reply))?;
            }
            Command::Out(id, bytes) => self.rig.nodes.channels.tell(id, &ToAgent::Out(bytes))?,
            Command::StopAt(time) => {
                if let Phase::Running | Phase::Joining = self.phase {
                    self.job.stop = self.job.stop.min(time.max(self.rig.clocks.pause()?));
                    self.needs_step = true;
                }
            }
            Command::Branch { from, seed, events } => self.branch(from, seed, &events)?,
            Command::Replay {
                id,
                requests,
                until,
            } => self.replay(requests, until, client.asker(id))?,
            Command::Request { id, request } => {
                self.requests
                    .extend(screen((request, client.asker(id)), self.rig.clocks));
            }
            _ => client.send(Event::Failed(BUSY.into())),
        }
        Ok(())
    }

    async fn wait(&mut self) -> Result<Wake> {
        self.rig.wait().await
    }

    fn on_wake(&mut self, wake: Wake) -> Result<()> {
        match wake {
            Wake::Alarm => self.on_alert(),
            Wake::Created(id, created) => {
                let domain = self.rig.launch(id, created, &mut self.traffic.path)?;
                self.traffic.add_node(id, domain);
                Ok(())
            }
            Wake::Frontends => {
                self.rig
                    .devices
                    .follow_frontends(&mut self.rig.nodes.channels)?;
                self.tell_device_dues(self.rig.clocks.sys_lvt()?)
            }
            Wake::StatusPeriod => self.on_status_period(),
        }
    }

    fn step(&mut self) -> Result<()> {
        while std::mem::take(&mut self.needs_step) || !self.requests.is_empty() {
            // One at a time, so that each request finds what the last one did.
            if let Some((request, asker)) = self.requests.pop_front() {
                self.take_request(request, asker)?;
            }
            match &mut self.phase {
                Phase::Joining => self.start_if_joined()?,
                Phase::Running => self.keep_running()?,
                Phase::WindingDown(wind_down) => {
                    if let Some(status) = wind_down.poll(self.rig.clocks, self.rig.nodes.all())? {
                        let frames = self.traffic.final_counts()?;
                        self.close_devices()?;
                        self.phase = Phase::Done(Status { frames, ..status });
                    }
                }
                Phase::Done(_) => {}
            }
        }
        Ok(())
    }

    fn may_poll(&self) -> bool {
        // The poller hears neither ordinary time's alarm nor a command that brings a grant or modules.
        matches!(self.phase, Phase::Running)
            && self.rig.clocks.is_virtual()
            && !self.windows.awaits_grant()
            && self.modules_awaited == 0
    }

    fn outcome(&mut self) -> Option<Status> {
        match &self.phase {
            Phase::Done(status) => Some(status.clone()),
            _ => None,
        }
    }
}

/// What comes from Xen, the nodes and vtctl.
impl<D: DataPath> Running<'_, D> {
    /// NSX says that a frame or a request is due, the limit is reached, or a node has joined or halted.
    fn on_alert(&mut self) -> Result<()> {
        let changes_seen = self.rig.nodes.changes_seen();
        let is_routine = |now: &Progress| now.changes == changes_seen && now.sys_lvt < now.limit;
        let now = match self.phase {
            Phase::Running | Phase::WindingDown(_) => {
                let signal_due = self.cards.cables.next_signal();
                let (device_due, Traffic { path, engine, .. }) = (
                    self.rig.devices.next_due().min(signal_due),
                    &mut self.traffic,
                );
                // The clocks go on while the path waits, so it must not keep a step waiting too.
                let may_wait = |now: &Progress| {
                    !self.needs_step && is_routine(now) && now.sys_lvt < device_due
                };
                path.on_alert(engine, changes_seen, may_wait)?
            }
            _ => self.rig.clocks.progress()?,
        };
        if is_routine(&now) {
            return self.complete_requests(now.sys_lvt);
        }
        self.needs_step = true;
        self.rig.nodes.refresh_if_changed(now.changes)
    }

    /// A disk takes time only while its node is on the timeline, and the run is not over.
    fn on_device(&mut self, id: NodeId, volume: Volume) -> Result<()> {
        let (mut stamp, mut now) = (None, VirtualTime::ZERO);
        if let Phase::WindingDown(wind_down) = &mut self.phase {
            wind_down.note_file();
        } else if let (Volume::Disk(_), Some(domain)) = (volume, self.rig.nodes.get(id).domain()) {
            let call = self.rig.clocks.domain(Op::Read, domain, 0)?;
            let is_joined = call.reading.state == DomainState::Joined as u32;
            stamp = Some(call.reading.stamp).filter(|&at| is_joined && at != VirtualTime::NEVER);
            now = call.timeline.sys_lvt;
        }
        self.rig
            .devices
            .take_requests((id, volume), &self.rig.nodes.channels, stamp)?;
        self.tell_device_dues(now)
    }

    /// Those that are due by `now`, which is SYS-LVT. The cards hear what has changed by then too.
    fn complete_requests(&mut self, now: VirtualTime) -> Result<()> {
        let is_down = |id| self.rig.nodes.get(id).state().is_down();
        self.rig
            .devices
            .complete(&self.rig.nodes.channels, now, is_down)?;
        self.cards
            .tell(now, &mut self.rig.nodes, &self.job.network)?;
        self.tell_device_dues(now)
    }

    fn tell_device_dues(&mut self, now: VirtualTime) -> Result<()> {
        for (id, is_open, at) in self.cards.port_changes.drain(..) {
            self.traffic.engine.set_open(id, is_open, at);
        }
        while let Some(id) = (self.rig.devices.next_change()).or_else(|| self.cards.pop_signalled())
        {
            let signal_due = self.cards.next_signal(id, &self.job.network);
            self.traffic
                .set_device_due(id, self.rig.devices.due_of(id).min(signal_due), now)?;
        }
        while let Some(id) = self.rig.devices.next_failed_write() {
            self.rig.owner.send(Event::WriteFailed(id));
        }
        Ok(())
    }

    fn on_agent(&mut self, id: NodeId) -> Result<()> {
        let is_running = matches!(self.phase, Phase::Running);
        let services = self.job.nodes[id.index()].services.len();
        self.rig.nodes.channels.read_agent(id)?;
        while let Some(news) = self.rig.nodes.next_news(id, services, is_running)? {
            match news {
                News::Nothing => {}
                News::ForOwner(event @ Event::ModulesWanted(..)) => {
                    self.rig.owner.send(event);
                    self.modules_awaited += 1;
                    self.needs_step |= self.waits_for_modules();
                }
                News::ForOwner(event) => {
                    if let (Event::Out(..) | Event::Core(..), Phase::WindingDown(wind_down)) =
                        (&event, &mut self.phase)
                    {
                        wind_down.note_file();
                    }
                    self.rig.owner.send(event);
                }
                News::ExecOutput(number, output) => self.steering.execs.forward(id, number, output),
                News::ExecEnded(number, status) => {
                    if let Some(asker) =
                        self.steering
                            .on_exec_end(&mut self.rig.nodes, id, number, status)?
                    {
                        self.answer(asker)?;
                    }
                    self.needs_step = true;
                }
                News::Shell(news) => {
                    self.steering.on_shell_news(&mut self.rig.nodes, id, news)?;
                    self.needs_step = true;
                }
                News::ScriptEnded(script, exit) => {
                    self.rig.owner.send(Event::ScriptEnded(id, script, exit));
                    self.needs_step = true;
                }
                News::Card(CardNews::Port { .. } | CardNews::Load(_), _) if !is_running => {}
                News::Card(news, at) => {
                    self.cards.on_news(id, news, at, &self.rig.nodes, &self.job);
                    self.tell_device_dues(self.rig.clocks.sys_lvt()?)?;
                }
                News::Ended => self.needs_step = true,
                News::ReadyToReboot(_) if !is_running => {}
                News::ReadyToReboot(ready) => {
                    self.plan_restart(id, ready)?;
                    self.needs_step = true;
                }
            }
        }
        Ok(())
    }

    /// Ends the reboot of a node that has been `down` since that time.
    fn plan_restart(&mut self, id: NodeId, down: VirtualTime) -> Result<()> {
        let at = (down + REBOOT_DELAY).max(self.rig.clocks.pause()?);
        let action = Action::Node(id, NodeAction::Restart);
        self.agenda.add(TimedAction { at, action }, Origin::Reboot);
        Ok(())
    }

    fn on_status_period(&mut self) -> Result<()> {
        self.rig.nodes.poll()?;
        self.needs_step |= !self.rig.clocks.is_virtual();
        match self.phase {
            // A bridge port starts to forward a little after its link comes up, with no event.
            Phase::Joining => self.needs_step = true,
            Phase::Running => {
                // No alert comes for what needs no decision, such as the last frame's arrival.
                let Traffic { path, engine, .. } = &mut self.traffic;
                path.on_alert(engine, self.rig.nodes.changes_seen(), |_| false)?;
                self.report()?;
                // These are users in Dom0. A run's vtctl hangs up for those outside.
                for token in self.steering.execs.deserted_shells() {
                    self.requests
                        .push_back((Request::Input(token, Input::HangUp), Asker::NOBODY));
                }
            }
            Phase::WindingDown(_) => self
                .rig
                .owner
                .send(Event::WindingDown(self.rig.clocks.sys_lvt()?)),
            Phase::Done(_) => {}
        }
        Ok(())
    }

    /// In QEMU, vtctl answers before Dom0 is idle, so the clocks stand anyway.
    fn waits_for_modules(&self) -> bool {
        self.modules_awaited > 0 && self.rig.platform.is_host() && self.rig.clocks.is_virtual()
    }
}

/// What vtctl asks of a rig that is back at a checkpoint.
impl<D: DataPath> Running<'_, D> {
    fn branch(&mut self, from: VirtualTime, seed: u64, events: &[TimedAction]) -> Result<()> {
        if let WarmUp::AwaitingBranch(end) = self.warm_up {
            self.job.seed = seed;
            self.warm_up = WarmUp::Until {
                end,
                awaits_branch: false,
            };
        } else {
            let furthest = self.rig.clocks.pause()?;
            ensure!(furthest < from, "a branch from {from} came at {furthest}");
        }
        for event in events {
            self.traffic.expect(&event.action)?;
        }
        self.agenda.replace_scripted(from, events);
        self.needs_step = true;
        Ok(())
    }

    fn replay(
        &mut self,
        requests: Vec<(VirtualTime, Request)>,
        until: VirtualTime,
        asker: Asker,
    ) -> Result<()> {
        if let Phase::WindingDown(_) | Phase::Done(_) = self.phase {
            asker.give_up(ENDED);
            return Ok(());
        }
        for (_, earlier) in self.rig.deferred.drain(..).chain(self.requests.drain(..)) {
            earlier.give_up(REWOUND);
        }
        self.needs_step = true;
        self.steering.replay(requests, until, asker)
    }
}

/// The user's live commands.
impl<D: DataPath> Running<'_, D> {
    fn take_request(&mut self, request: Request, asker: Asker) -> Result<()> {
        match self.phase {
            Phase::Joining => self.rig.deferred.push((request, asker)),
            Phase::Running => self.carry_out(request, asker)?,
            Phase::WindingDown(_) | Phase::Done(_) => asker.give_up(ENDED),
        }
        Ok(())
    }

    /// Gives the status, which must wait while a node boots.
    fn answer(&mut self, asker: Asker) -> Result<()> {
        match self.phase {
            Phase::Joining => self.rig.deferred.push((Request::Status, asker)),
            _ if asker.is_nobody() => {}
            _ => asker.answer(self.status()?),
        }
        Ok(())
    }

    fn carry_out(&mut self, request: Request, asker: Asker) -> Result<()> {
        match request {
            Request::Status => self.answer(asker)?,
            Request::Set { policy, tick } => {
                asker.tell_carried_out(self.rig.clocks.pause()?);
                self.job.policy = policy.unwrap_or(self.job.policy);
                self.job.tick = tick.or(self.job.tick);
                self.configure_xen()?;
                self.answer(asker)?;
            }
            Request::Change(change) => {
                match changes::resolve(&change, &self.job.network, self.rig.nodes.all()) {
                    Ok(action) => {
                        let at = self.rig.clocks.pause()?;
                        self.agenda
                            .add(TimedAction { at, action }, Origin::Live(asker));
                    }
                    Err(cause) => asker.refuse(cause),
                }
            }
            // A node that is woken behind the others could send frames into their past.
            Request::Exec(..) | Request::Shell(_) | Request::Input(..)
                if !self.steering.execs.may_begin(self.rig.clocks)? =>
            {
                self.rig.deferred.push((request, asker))
            }
            Request::Exec(name, words) => match self.listening_node(&name) {
                Ok(id) => {
                    asker.tell_carried_out(self.rig.clocks.sys_lvt()?);
                    self.steering.exec(&mut self.rig.nodes, id, words, asker)?
                }
                Err(cause) => asker.refuse(cause),
            },
            Request::Shell(request) => match self.listening_node(&request.node) {
                Ok(id) => {
                    asker.tell_carried_out(self.rig.clocks.sys_lvt()?);
                    self.steering
                        .open_shell(&mut self.rig.nodes, id, *request, asker)?
                }
                Err(cause) => asker.refuse(cause),
            },
            Request::Input(token, input) => {
                asker.tell_carried_out(self.rig.clocks.sys_lvt()?);
                self.steering
                    .give_input(&mut self.rig.nodes, token, input)?;
                self.answer(asker)?;
            }
            _ => {
                if let Some(asker) = self
                    .steering
                    .pause
                    .steer(self.rig.clocks, &request, asker)?
                {
                    self.answer(asker)?;
                }
            }
        }
        Ok(())
    }

    fn listening_node(&self, name: &str) -> Result<NodeId, String> {
        match changes::node_named(name, &self.job.network)? {
            id if self.rig.nodes.get(id).is_listening() => Ok(id),
            _ => Err(format!("{name} is frozen or down")),
        }
    }
}

/// The step.
impl<D: DataPath> Running<'_, D> {
    /// Lets the clocks go: at time 0, and after each restart.
    fn start_if_joined(&mut self) -> Result<()> {
        if self.rig.nodes.is_any_booting()
            || !self.traffic.path.start()?
            || self.rig.nodes.configure(&self.job)?
        {
            return Ok(());
        }
        self.phase = Phase::Running;
        self.rig.nodes.start(&self.job, |node| {
            self.cards
                .first_links(node.id(), node.has_driver(), &self.job)
        })?;
        self.configure_xen()?;
        self.keep_running()?;
        self.requests.extend(self.rig.deferred.drain(..));
        // A status looks at every node, and thousands may restart at one time.
        if !matches!(self.phase, Phase::Joining) {
            self.report()?;
        }
        self.rig.owner.send(Event::Joined);
        Ok(())
    }

    fn keep_running(&mut self) -> Result<()> {
        for (id, at) in std::mem::take(&mut self.rig.nodes.restarts_wanted) {
            self.rig.owner.send(Event::RestartedItself(id, at));
            self.plan_restart(id, at)?;
        }
        let timeline = self.rig.clocks.timeline(Op::Read, 0)?;
        let now = timeline.sys_lvt;
        self.end = self.planned_end(now);
        self.traffic.engine.set_end(self.end);
        if now >= self.tcp.next_look() {
            self.look_at_tcp()?;
        }
        self.complete_requests(now)?;
        if now >= self.windows.granted_until() && now < self.last_instant() {
            return self.end_window(now);
        }
        if now.min(self.end) >= self.warm_up.end() && !self.end_warm_up(now)? {
            return Ok(());
        }
        while let Some((action, origin)) = self.agenda.pop(now.min(self.end)) {
            if let (Origin::Reboot, &Action::Node(id, _)) = (&origin, &action) {
                self.restart(id, now)?;
            } else {
                self.rig.owner.send(Event::Acted(TimedAction {
                    at: now,
                    action: action.clone(),
                }));
                self.act(action, now)?;
            }
            if let Origin::Live(asker) = origin {
                asker.tell_carried_out(now);
                self.answer(asker)?;
            }
            if matches!(self.phase, Phase::Joining) {
                self.rig.clocks.set_limit(now)?;
                return Ok(());
            }
        }
        if let Some(request) = self.steering.pop_repeat(now) {
            self.needs_step = true;
            return self.carry_out(request, Asker::NOBODY);
        }
        if self.steering.execs.end_wait(now) {
            self.requests.extend(self.rig.deferred.drain(..));
            self.needs_step = true;
            return Ok(());
        }
        self.end = self.planned_end(now);
        let last_instant = self.last_instant();
        self.steering.abandon_lost_execs(&mut self.rig.nodes)?;
        self.traffic.engine.set_end(self.end);
        if self.tcp.is_on() && now >= timeline.limit {
            let quiet_until = self.rig.clocks.timeline(Op::Read, 0)?.quiet_until;
            self.tcp.plan_look(quiet_until.max(now));
        }
        self.rig
            .clocks
            .set_limit(self.next_limit(now).min(last_instant))?;
        if self.steering.pause.is_answer_due(now) {
            if self.steering.pause.is_advancing() {
                self.rig.clocks.timeline(Op::PullUp, 0)?;
            }
            self.report()?;
            let status = self.status()?;
            self.steering.pause.answer(&status);
        }
        if now >= last_instant {
            self.wind_down(now)?;
        }
        Ok(())
    }

    fn look_at_tcp(&mut self) -> Result<()> {
        self.rig.nodes.refresh()?;
        let mut samples = self.tcp.look(self.rig.nodes.all());
        samples.retain(|sample| sample.time <= self.end);
        if !samples.is_empty() {
            self.rig.owner.send(Event::Tcp(samples));
        }
        Ok(())
    }

    /// Returns whether it has ended, and does not wait for a branch.
    fn end_warm_up(&mut self, now: VirtualTime) -> Result<bool> {
        match self.warm_up {
            WarmUp::Until {
                end,
                awaits_branch: true,
            } => {
                self.warm_up = WarmUp::AwaitingBranch(end);
                self.rig.clocks.set_limit(now)?;
                self.rig.owner.send(Event::WarmedUp);
            }
            WarmUp::Until { .. } => {
                self.warm_up = WarmUp::Over;
                self.traffic.advance(now)?;
                self.traffic.engine.reseed(self.job.seed);
                self.rig.nodes.reseed(self.job.seed)?;
            }
            WarmUp::AwaitingBranch(_) | WarmUp::Over => {}
        }
        Ok(self.warm_up == WarmUp::Over)
    }

    /// The next time at which every clock must stand for the scenario's sake.
    fn next_stand(&self) -> VirtualTime {
        self.agenda.next_time().min(self.warm_up.end())
    }

    /// The first time at which something other than a frame or the end of the run needs Dom0.
    fn next_limit(&self, now: VirtualTime) -> VirtualTime {
        let mut limit = self.next_stand().min(self.windows.granted_until());
        limit = limit.min(self.steering.execs.waits_until());
        limit = limit.min(self.steering.next_repeat());
        limit = limit.min(self.steering.limit()).min(self.tcp.next_look());
        if self.waits_for_modules() {
            limit = now;
        }
        if self.job.network.flows.iter().any(|flow| flow.stop > now) {
            limit = limit.min(now + MAX_LEAP_WITH_FLOWS);
        }
        limit
    }

    /// When the run is to end, as far as is known at `now`.
    fn planned_end(&mut self, now: VirtualTime) -> VirtualTime {
        let ended = if self.windows.is_rank() {
            // Only vtctl knows about the other ranks' nodes.
            self.windows.is_last().then_some(now)
        } else if self.has_runs && !self.steering.execs.has_shell() {
            self.runs_ended()
        } else {
            None
        };
        ended.map_or(self.job.stop, |ended| ended.max(now.min(self.end)))
    }

    /// As [`last_run_ended`], which a step cannot afford to ask of thousands of nodes. One whose
    /// script goes on is enough to answer, so the search for it goes on from where it last stopped.
    fn runs_ended(&mut self) -> Option<VirtualTime> {
        let (nodes, planned) = (self.rig.nodes.all(), &self.job.nodes);
        while self.nodes_ended < nodes.len() {
            let next = self.nodes_ended..=self.nodes_ended;
            last_run_ended(&nodes[next.clone()], &planned[next], &self.agenda)?;
            self.nodes_ended += 1;
        }
        let ended = last_run_ended(nodes, planned, &self.agenda);
        if ended.is_none() {
            self.nodes_ended = 0;
        }
        ended
    }

    /// When the nodes are told to stop. Some may have run past the end before that was known, by an
    /// amount that depends on the turns. So all go on to a time that none can have passed.
    fn last_instant(&self) -> VirtualTime {
        if self.windows.is_rank() || !self.rig.clocks.is_virtual() {
            return self.end;
        }
        let next_stand = self.next_stand().min(self.job.stop);
        (self.end + MAX_LEAD).min(next_stand.max(self.end))
    }

    /// Stops the clocks until the next grant, and asks for it.
    fn end_window(&mut self, now: VirtualTime) -> Result<()> {
        if self.windows.awaits_grant() {
            return Ok(());
        }
        self.windows.await_grant();
        let timeline = self.rig.clocks.set_limit(now)?;
        let report = self.traffic.engine.take_report();
        if report != TrafficReport::default() {
            self.rig.owner.send(Event::Traffic(report));
        }
        let quiet_until = timeline
            .quiet_until
            .min(self.traffic.engine.quiet_until())
            .min(self.next_stand());
        let runs_ended = self.runs_ended();
        self.rig.owner.send(Event::Window(Window {
            end: now,
            quiet_until: quiet_until.max(now),
            runs_ended,
            packets: self.traffic.engine.take_outgoing(),
            signals: std::mem::take(&mut self.cards.outgoing),
        }));
        Ok(())
    }

    /// Carries out an event or a live change. Every clock stands at `now`.
    fn act(&mut self, action: Action, now: VirtualTime) -> Result<()> {
        self.traffic.expect(&action)?;
        match action {
            Action::Network(action) => {
                self.traffic.advance(now)?;
                self.traffic.engine.change(&action);
                self.cards.cables.apply(&action, &self.job.network);
                self.cards
                    .tell(now, &mut self.rig.nodes, &self.job.network)?;
                self.configure_xen()
            }
            // Every rank knows of this, and drops the frames that it has. Only the node's own rank
            // knows when a reboot ends, so that drops none.
            Action::Node(id, NodeAction::Restart) => {
                self.traffic.engine.drop_frames_of(id, now);
                self.restart(id, now)
            }
            Action::Node(id, NodeAction::Reboot) if self.rig.nodes.get(id).state().is_down() => {
                self.restart(id, now)
            }
            Action::Node(id, action) => {
                match action {
                    NodeAction::Crash => self.agenda.cancel_reboot(id),
                    NodeAction::FailDisk { disk, is_failing } => {
                        self.rig.devices.set_failing(id, disk, is_failing)
                    }
                    _ => {}
                }
                self.rig.nodes.act(id, action, now)
            }
        }
    }

    fn restart(&mut self, id: NodeId, now: VirtualTime) -> Result<()> {
        if self.rig.nodes.get(id).state() == NodeState::Elsewhere {
            return Ok(());
        }
        self.tcp.forget(id);
        self.cards.start_over(id, now, &self.job);
        self.rig.nodes.act(id, NodeAction::Restart, now)?;
        self.agenda.cancel_reboot(id);
        self.steering.abandon_lost_execs(&mut self.rig.nodes)?;
        self.phase = Phase::Joining;
        self.traffic.disconnect(id, now)?;
        self.rig
            .devices
            .cut_power(id, &mut self.rig.nodes.channels)?;
        self.tell_device_dues(now)
    }

    /// A node that is down at the end leaves its disks as a restart would find them.
    fn close_devices(&mut self) -> Result<()> {
        for id in (0..).map(NodeId).take(self.job.nodes.len()) {
            if self.rig.nodes.get(id).state().is_down() {
                self.rig
                    .devices
                    .cut_power(id, &mut self.rig.nodes.channels)?;
            }
        }
        self.rig.devices.finish()
    }

    fn wind_down(&mut self, now: VirtualTime) -> Result<()> {
        let is_down = |id| self.rig.nodes.get(id).state().is_down();
        self.rig
            .devices
            .complete(&self.rig.nodes.channels, VirtualTime::NEVER, is_down)?;
        self.cards.cables.drop_signals();
        self.tell_device_dues(now)?;
        self.rig
            .owner
            .send(Event::Traffic(self.traffic.close(now)?));
        self.rig.nodes.count_qdisc_drops();
        let status = self.status()?;
        let cause = format!("the run ended at {}", self.end);
        for (_, asker) in self.rig.deferred.drain(..).chain(self.requests.drain(..)) {
            asker.give_up(&cause);
        }
        self.steering.pause.give_up(&cause);
        self.agenda.give_up(&cause);
        self.steering.execs.abandon(|_| true);
        self.rig.nodes.stop()?;
        self.phase = Phase::WindingDown(WindDown::begin(self.rig.clocks, status, now)?);
        self.needs_step = true;
        Ok(())
    }

    fn configure_xen(&mut self) -> Result<()> {
        self.traffic.configure_xen(self.job.policy, self.job.tick)
    }

    fn report(&mut self) -> Result<()> {
        self.rig
            .owner
            .send(Event::Traffic(self.traffic.engine.take_report()));
        self.rig.owner.send(Event::Status(self.status()?));
        Ok(())
    }

    fn status(&mut self) -> Result<Status> {
        let sys_lvt = self.rig.clocks.sys_lvt()?;
        self.rig.nodes.refresh()?;
        let nodes = self.rig.nodes.all().iter();
        // A clock in ordinary time does not wait for the end.
        let latest = if self.rig.clocks.is_virtual() {
            self.end
        } else {
            VirtualTime::NEVER
        };
        Ok(Status {
            sys_lvt: sys_lvt.min(latest),
            paused: sys_lvt >= self.steering.limit(),
            nodes: nodes.map(|node| node.status_by(latest)).collect(),
            frames: self.traffic.engine.counts(),
            lost_frames: 0,
            speed: None,
        })
    }
}
