//! One scenario's run, from booting the nodes to their last output.
//!
//! [`Run`] moves from [`Phase`] to phase, and keeps Xen's limit at the next time that needs Dom0.
//! Its parts own the rest of the state, and none of them knows of it:
//!
//! | part | owns |
//! |---|---|
//! | [`nodes`] | Each [`node`], its [`wall_clock`] and [`output_times`], its [`channels`] to Dom0, and the order of [`booting`]. |
//! | [`devices`] | The block devices, and the requests that wait in them. |
//! | [`agenda`] | The events and live [`changes`] that are yet to happen. |
//! | [`cuts`] | Which interfaces are down because their links are. |
//! | [`steering`] | Pauses, and the commands of `vtctl` [`exec`] and `vtctl shell` that have not ended. |
//! | [`warm_up`] | Whether the run's seed has taken effect. |
//! | [`windows`] | How far vtctl has let the clocks go. |
//! | [`ending`] | When the run ends, and the wait for the nodes' last output. |

mod agenda;
mod booting;
mod changes;
mod channels;
mod cuts;
mod devices;
mod ending;
mod exec;
mod node;
mod nodes;
mod output_times;
mod steering;
#[cfg(test)]
mod tests;
mod vm;
mod wall_clock;
mod warm_up;
mod windows;

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nsx_abi::control::{DomainState, MOST_LEAD, Op, Progress};
use nsx_abi::{Span, VirtualTime};
use tokio::time::{Interval, MissedTickBehavior, interval};
use vtsim_plan::{Action, NodeAction, NodeId, Plan, Policy, TimedAction, TrafficReport};
use vtsim_protocol::agent::ToAgent;
use vtsim_protocol::daemon::{Boot, Command, Datapath, Event, Job, NodeState, Request, Status};
use vtsim_protocol::modules::ModuleReply;
use vtsim_protocol::shell::Input;
use vtsim_protocol::storage::Volume;
use vtsim_protocol::window::{Grant, Window};

use crate::clients::{Asker, Client, Inbox};
use crate::clocks::{self, Clocks, Timekeeping};
use crate::datapath::DataPath;
use crate::direct::Direct;
use crate::event_loop::{self, Activity};
use crate::netfilter::Netfilter;
use crate::platform::Platform;
use crate::toolstack::Created;
use crate::traffic::{Batch, Traffic};
use agenda::{Agenda, Origin};
use channels::Source;
use cuts::Cuts;
use devices::Devices;
use ending::WindDown;
use node::News;
use nodes::Nodes;
use steering::Steering;
use warm_up::WarmUp;
use windows::Windows;

/// On Dom0's clock. A status costs a call for each node, so large runs report less often.
const STATUS_PERIOD: Duration = Duration::from_millis(20);
const NODES_PER_STATUS_PERIOD: usize = 32;

/// Xen knows nothing of background flows. Unbounded, it would leap over more of their packets
/// than the model gets through in good time.
const LONGEST_LEAP_WITH_FLOWS: Span = Span::from_secs(1);

/// From the end of a node's last process to its restart. Its last frames arrive meanwhile.
const REBOOT_DELAY: Span = Span::from_millis(100);

enum Phase {
    Booting,
    /// The nodes wait at time 0 for their plan.
    Ready,
    Running,
    /// Time stands while a node boots again, or is configured.
    Restarting,
    WindingDown(WindDown),
    Done(Status),
}

enum Wake {
    Alarm,
    Created(NodeId, Result<Created>),
    Frontends,
    StatusPeriod,
}

struct Run<'a, D: DataPath> {
    platform: &'a Platform,
    clocks: &'a Timekeeping,
    /// The vtctl that started the run, and gets its events.
    owner: &'a Client,
    /// The boot's until the job has come. `vtctl set` changes its policy and tick.
    plan: Plan,
    phase: Phase,
    nodes: Nodes<'a>,
    traffic: Traffic<'a, D>,
    devices: Devices,
    agenda: Agenda,
    warm_up: WarmUp,
    cuts: Cuts,
    steering: Steering<'a>,
    windows: Windows,
    /// How many of the nodes' requests for modules vtctl has yet to answer.
    modules_awaited: usize,
    /// Requests that wait for nodes to boot, or for every clock to reach one time.
    deferred: Vec<(Request, Asker)>,
    /// When the run ends, as far as is known.
    end: VirtualTime,
    status_timer: Interval,
}

/// `requests` are those that came before the run, and are answered at time 0.
pub async fn run(
    boot: &Boot,
    platform: &Platform,
    owner: &Client,
    requests: Vec<(Request, Asker)>,
    inbox: &mut Inbox,
) -> Result<Status> {
    let clocks = Timekeeping::for_plan(&boot.plan)?;
    clocks.timeline(Op::Reset, 0)?;
    clocks.timeline(Op::SetExclusive, boot.cpus_share_a_clock.into())?;
    let start = Start {
        boot,
        platform,
        clocks: &clocks,
        owner,
        requests,
    };
    match boot.datapath {
        Datapath::Direct => start.drive(Direct::new(boot)?, inbox).await,
        Datapath::Netfilter => start.drive(Netfilter::for_run(&clocks, boot)?, inbox).await,
    }
}

/// All that a run needs besides its data path.
struct Start<'a> {
    boot: &'a Boot,
    platform: &'a Platform,
    clocks: &'a Timekeeping,
    owner: &'a Client,
    requests: Vec<(Request, Asker)>,
}

impl Start<'_> {
    async fn drive(self, path: impl DataPath, inbox: &mut Inbox) -> Result<Status> {
        let Self {
            boot,
            platform,
            clocks,
            owner,
            requests,
        } = self;
        let plan = &boot.plan;
        let mut run = Run {
            platform,
            clocks,
            owner,
            plan: plan.clone(),
            phase: Phase::Booting,
            nodes: Nodes::new(boot, platform, clocks, owner)?,
            traffic: Traffic::new(clocks, path, &plan.network)?,
            devices: Devices::new(boot)?,
            agenda: Agenda::new(&[]),
            warm_up: WarmUp::Over,
            cuts: Cuts::default(),
            modules_awaited: 0,
            steering: Steering::new(clocks, VirtualTime::ZERO, plan.stop),
            windows: Windows::new(None),
            deferred: requests,
            end: VirtualTime::NEVER,
            status_timer: status_timer(plan.nodes.len())?,
        };
        event_loop::drive(&mut run, platform, clocks, inbox).await
    }
}

fn status_timer(nodes: usize) -> Result<Interval> {
    let periods = nodes.div_ceil(NODES_PER_STATUS_PERIOD).max(1);
    let mut timer = interval(STATUS_PERIOD * periods.try_into()?);
    timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
    Ok(timer)
}

impl<D: DataPath> Activity for Run<'_, D> {
    type Outcome = Status;
    type Wake = Wake;

    fn frames(&self) -> BorrowedFd<'_> {
        self.traffic.path().as_fd()
    }

    fn events(&self) -> BorrowedFd<'_> {
        self.nodes.channels.as_fd()
    }

    fn on_frames(&mut self, batch: Batch) -> Result<bool> {
        self.traffic.admit(batch)
    }

    fn on_events(&mut self) -> Result<bool> {
        let ports = self.nodes.channels.take_pending()?;
        for &port in &ports {
            match self.nodes.channels.source(port) {
                Some(Source::Scheduler) => self.on_alert()?,
                Some(Source::Console(id)) => self.nodes.read_console(id)?,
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
            Command::Start(job) if matches!(self.phase, Phase::Ready) => self.load(*job)?,
            Command::Grant(grant) => self.on_grant(grant)?,
            Command::Modules(id, reply) => self.on_modules(id, reply)?,
            Command::Out(id, bytes) => self.nodes.channels.tell(id, &ToAgent::Out(bytes))?,
            Command::StopAt(time) => self.stop_at(time)?,
            Command::Branch { seed, events }
                if matches!(self.warm_up, WarmUp::AwaitingBranch(_)) =>
            {
                self.branch(seed, &events)?
            }
            Command::Request { id, request } => self.on_request(request, client.asker(id))?,
            _ => client.send(Event::Failed("another run is going on".into())),
        }
        Ok(())
    }

    async fn wait(&mut self) -> Result<Wake> {
        tokio::select! {
            biased;
            alarm = self.clocks.alarm() => alarm.map(|()| Wake::Alarm),
            (id, created) = self.nodes.next_domain() => Ok(Wake::Created(id, created)),
            news = self.devices.news() => news.map(|()| Wake::Frontends),
            _ = self.status_timer.tick() => Ok(Wake::StatusPeriod),
            () = self.owner.gone() => bail!("vtctl has gone"),
        }
    }

    fn on_wake(&mut self, wake: Wake) -> Result<()> {
        match wake {
            Wake::Alarm => self.on_alert(),
            Wake::Created(id, created) => {
                let launched = created.and_then(|created| {
                    self.traffic.connect(id, created.domain)?;
                    self.devices.offer(id, created.domain)?;
                    self.nodes.launch(id, &created)
                });
                launched.with_context(|| format!("cannot start node {}", self.plan.node(id).name))
            }
            Wake::Frontends => {
                self.devices.follow_frontends(&mut self.nodes.channels)?;
                self.tell_disk_dues(self.clocks.sys_lvt()?)
            }
            Wake::StatusPeriod => self.on_status_period(),
        }
    }

    fn may_poll(&self) -> bool {
        // The poller hears neither ordinary time's alarm nor a command that brings a grant or modules.
        matches!(self.phase, Phase::Running)
            && !D::WORKS_AHEAD
            && self.clocks.is_virtual()
            && !self.windows.awaits_grant()
            && self.modules_awaited == 0
    }

    fn outcome(&self) -> Option<Status> {
        match &self.phase {
            Phase::Done(status) => Some(status.clone()),
            _ => None,
        }
    }
}

/// What comes from Xen, the nodes and vtctl.
impl<D: DataPath> Run<'_, D> {
    /// NSX says that a frame or a request is due, the limit is reached, or a node has joined or halted.
    fn on_alert(&mut self) -> Result<()> {
        let changes_seen = self.nodes.changes_seen();
        let is_routine = |now: &Progress| now.changes == changes_seen && now.sys_lvt < now.limit;
        let now = match self.phase {
            Phase::Running | Phase::WindingDown(_) => {
                let disk_due = self.devices.next_due();
                self.traffic
                    .on_alert(|now| is_routine(now) && now.sys_lvt < disk_due)?
            }
            _ => self.clocks.progress()?,
        };
        if is_routine(&now) {
            return self.complete_requests(now.sys_lvt);
        }
        self.nodes.refresh_if_changed(now.changes)?;
        self.progress()
    }

    /// A disk takes time only while its node is on the timeline, and the run is not over.
    fn on_device(&mut self, id: NodeId, volume: Volume) -> Result<()> {
        let (mut stamp, mut now) = (None, VirtualTime::ZERO);
        if let Phase::WindingDown(wind_down) = &mut self.phase {
            wind_down.note_file();
        } else if let (Volume::Disk(_), Some(domain)) = (volume, self.nodes.get(id).domain()) {
            let call = self.clocks.domain(Op::Read, domain, 0)?;
            let is_joined = call.reading.state == DomainState::Joined as u32;
            stamp = Some(call.reading.stamp).filter(|&at| is_joined && at != VirtualTime::NEVER);
            now = call.timeline.sys_lvt;
        }
        self.devices
            .take_requests((id, volume), &self.nodes.channels, stamp)?;
        self.tell_disk_dues(now)
    }

    /// Those that are due by `now`, which is SYS-LVT.
    fn complete_requests(&mut self, now: VirtualTime) -> Result<()> {
        let is_down = |id| self.nodes.get(id).state().is_down();
        self.devices.complete(&self.nodes.channels, now, is_down)?;
        self.tell_disk_dues(now)
    }

    fn tell_disk_dues(&mut self, now: VirtualTime) -> Result<()> {
        while let Some((id, due)) = self.devices.next_change() {
            self.traffic.set_disk_due(id, due, now)?;
        }
        while let Some(id) = self.devices.next_failed_write() {
            self.owner.send(Event::WriteFailed(id));
        }
        Ok(())
    }

    fn on_agent(&mut self, id: NodeId) -> Result<()> {
        let is_running = matches!(self.phase, Phase::Running);
        let mut must_progress = false;
        self.nodes.channels.read_agent(id)?;
        while let Some(news) = self.nodes.next_news(id, is_running)? {
            match news {
                News::Nothing => {}
                News::ForOwner(event @ Event::ModulesWanted(..)) => {
                    self.owner.send(event);
                    self.modules_awaited += 1;
                    must_progress |= self.waits_for_modules();
                }
                News::ForOwner(event) => {
                    if let (Event::Out(..), Phase::WindingDown(wind_down)) =
                        (&event, &mut self.phase)
                    {
                        wind_down.note_file();
                    }
                    self.owner.send(event);
                }
                News::ExecOutput(number, output) => self.steering.execs.forward(id, number, output),
                News::ExecEnded(number, status) => {
                    if let Some(asker) =
                        self.steering
                            .on_exec_end(&mut self.nodes, id, number, status)?
                    {
                        self.on_request(Request::Status, asker)?;
                    }
                    must_progress = true;
                }
                News::Shell(news) => {
                    self.steering.on_shell_news(&mut self.nodes, id, news)?;
                    must_progress = true;
                }
                News::ScriptEnded(script, exit) => {
                    self.owner.send(Event::ScriptEnded(id, script, exit));
                    must_progress = true;
                }
                News::Ended => must_progress = true,
                News::ReadyToReboot(_) if !is_running => {}
                News::ReadyToReboot(ready) => {
                    let at = (ready + REBOOT_DELAY).max(self.clocks.pause()?);
                    let action = Action::Node(id, NodeAction::Restart);
                    self.agenda.add(TimedAction { at, action }, Origin::Reboot);
                    must_progress = true;
                }
            }
        }
        if must_progress {
            self.progress()?;
        }
        Ok(())
    }

    fn on_status_period(&mut self) -> Result<()> {
        self.nodes.poll_consoles()?;
        // In ordinary time, no alert tells of a node that has booted or halted.
        if !self.clocks.is_virtual() {
            self.nodes.refresh()?;
            self.progress()?;
        }
        match self.phase {
            // A bridge port starts to forward a little after its link comes up, with no event.
            Phase::Booting | Phase::Restarting => self.progress()?,
            Phase::Running => {
                // No alert comes for what needs no decision, such as the last frame's arrival.
                if D::WORKS_AHEAD {
                    self.traffic.on_alert(|_| false)?;
                }
                self.report()?;
                self.hang_up_deserted_shells()?;
            }
            Phase::WindingDown(_) => self.owner.send(Event::WindingDown(self.clocks.sys_lvt()?)),
            Phase::Ready | Phase::Done(_) => {}
        }
        Ok(())
    }

    /// In QEMU, vtctl answers before Dom0 is idle, so the clocks stand anyway.
    fn waits_for_modules(&self) -> bool {
        self.modules_awaited > 0 && self.platform.is_host() && self.clocks.is_virtual()
    }

    fn on_modules(&mut self, id: NodeId, reply: ModuleReply) -> Result<()> {
        let has_waited = self.waits_for_modules();
        self.modules_awaited = self.modules_awaited.saturating_sub(1);
        self.nodes.channels.tell(id, &ToAgent::Modules(reply))?;
        if has_waited {
            self.progress()?;
        }
        Ok(())
    }

    fn stop_at(&mut self, time: VirtualTime) -> Result<()> {
        if let Phase::Running | Phase::Restarting = self.phase {
            self.plan.stop = self.plan.stop.min(time.max(self.clocks.pause()?));
            self.progress()?;
        }
        Ok(())
    }

    fn on_grant(&mut self, grant: Grant) -> Result<()> {
        let now = self.windows.grant(grant.until)?;
        self.traffic.take_in(grant.packets, now)?;
        self.progress()
    }
}

/// The user's live commands.
impl<D: DataPath> Run<'_, D> {
    fn on_request(&mut self, request: Request, asker: Asker) -> Result<()> {
        if let Some(cause) = changes::objection(&request, self.clocks.is_virtual()) {
            asker.refuse(cause);
            return Ok(());
        }
        match self.phase {
            Phase::Booting | Phase::Ready | Phase::Restarting => {
                self.deferred.push((request, asker))
            }
            Phase::Running => self.carry_out(request, asker)?,
            Phase::WindingDown(_) | Phase::Done(_) => asker.give_up("the run has ended"),
        }
        Ok(())
    }

    fn carry_out(&mut self, request: Request, asker: Asker) -> Result<()> {
        match request {
            Request::Status => {
                asker.answer(self.status()?);
                return Ok(());
            }
            Request::Set { policy, tick } => {
                self.plan.policy = policy.unwrap_or(self.plan.policy);
                self.plan.tick = tick.or(self.plan.tick);
                self.configure_xen()?;
                asker.answer(self.status()?);
                return Ok(());
            }
            Request::Change(change) => {
                match changes::resolve(&change, &self.plan, self.nodes.all()) {
                    Ok(action) => {
                        let at = self.clocks.pause()?;
                        self.agenda
                            .add(TimedAction { at, action }, Origin::Live(asker));
                    }
                    Err(cause) => asker.refuse(cause),
                }
            }
            // A node that is woken behind the others could send frames into their past.
            Request::Exec(..) | Request::Shell(_) | Request::Input(..)
                if !self.steering.execs.may_begin(self.clocks)? =>
            {
                self.deferred.push((request, asker))
            }
            Request::Exec(name, words) => match self.listening_node(&name) {
                Ok(id) => self.steering.exec(&mut self.nodes, id, words, asker)?,
                Err(cause) => asker.refuse(cause),
            },
            Request::Shell(request) => match self.listening_node(&request.node) {
                Ok(id) => self
                    .steering
                    .open_shell(&mut self.nodes, id, *request, asker)?,
                Err(cause) => asker.refuse(cause),
            },
            Request::Input(token, input) => {
                self.steering.give_input(&mut self.nodes, token, input)?;
                asker.answer(self.status()?);
            }
            _ => {
                if let Some(asker) = self.steering.pacing.steer(self.clocks, &request, asker)? {
                    asker.answer(self.status()?);
                }
            }
        }
        self.progress()
    }

    fn listening_node(&self, name: &str) -> Result<NodeId, String> {
        match changes::node_named(name, &self.plan)? {
            id if self.nodes.get(id).is_listening() => Ok(id),
            _ => Err(format!("{name} is frozen or down")),
        }
    }

    /// For the users in Dom0. A run's vtctl hangs up for those outside.
    fn hang_up_deserted_shells(&mut self) -> Result<()> {
        for token in self.steering.execs.deserted_shells() {
            let nobody = Client::new().0.asker(0);
            self.on_request(Request::Input(token, Input::HangUp), nobody)?;
        }
        Ok(())
    }
}

/// The phases.
impl<D: DataPath> Run<'_, D> {
    /// Does what the present phase calls for, after anything that may have changed that.
    fn progress(&mut self) -> Result<()> {
        match &mut self.phase {
            Phase::Booting | Phase::Restarting => {
                if self.nodes.is_any_booting() || !self.traffic.start()? {
                    return Ok(());
                }
                if matches!(self.phase, Phase::Restarting) {
                    return self.start();
                }
                self.phase = Phase::Ready;
                self.owner.send(Event::Ready);
            }
            Phase::Running => self.keep_running()?,
            Phase::WindingDown(wind_down) => {
                if let Some(status) = wind_down.poll(self.clocks, self.nodes.all())? {
                    let frames = self.traffic.final_counts()?;
                    self.close_devices()?;
                    self.phase = Phase::Done(Status { frames, ..status });
                }
            }
            Phase::Ready | Phase::Done(_) => {}
        }
        Ok(())
    }

    /// Takes the job for the nodes that wait at time 0, and starts it.
    fn load(&mut self, job: Job) -> Result<()> {
        let plan = &job.plan;
        ensure!(
            plan.for_booting() == self.plan,
            "the plan is not for the nodes that have booted"
        );
        self.steering = Steering::new(self.clocks, job.pause_at, plan.stop);
        self.warm_up = WarmUp::of(&job);
        self.agenda = Agenda::new(&plan.events);
        self.cuts = Cuts::new(&plan.network);
        self.windows = Windows::new(job.sync_mode.as_ref());
        self.traffic.load(&job)?;
        if plan.uses_psx() {
            clocks::set_turns(self.clocks.xen(), Policy::Psx, plan.tick)?;
        }
        self.nodes.load(plan)?;
        self.devices.load(plan);
        self.plan = job.plan;
        self.start()
    }

    /// Lets the clocks go: at time 0, and after each restart.
    fn start(&mut self) -> Result<()> {
        if self.nodes.configure(&self.plan, &self.cuts)? {
            self.phase = Phase::Restarting;
            return Ok(());
        }
        self.phase = Phase::Running;
        self.nodes.start(&self.plan)?;
        self.configure_xen()?;
        self.progress()?;
        self.report()?;
        self.take_up_deferred()
    }

    fn take_up_deferred(&mut self) -> Result<()> {
        for (request, asker) in std::mem::take(&mut self.deferred) {
            self.on_request(request, asker)?;
        }
        Ok(())
    }

    fn keep_running(&mut self) -> Result<()> {
        let now = self.clocks.sys_lvt()?;
        self.end = self.planned_end(now);
        self.traffic.set_end(self.end);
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
                self.owner.send(Event::Acted(TimedAction {
                    at: now,
                    action: action.clone(),
                }));
                self.act(action, now)?;
            }
            if let Origin::Live(asker) = origin {
                self.on_request(Request::Status, asker)?;
            }
            if matches!(self.phase, Phase::Restarting) {
                self.clocks.set_limit(now)?;
                return Ok(());
            }
        }
        if self.steering.execs.end_wait(now) {
            return self.take_up_deferred();
        }
        self.end = self.planned_end(now);
        let last_instant = self.last_instant();
        self.steering.abandon_lost_execs(&mut self.nodes)?;
        self.traffic.set_end(self.end);
        self.clocks
            .set_limit(self.next_limit(now).min(last_instant))?;
        if self.steering.pacing.is_answer_due(now) {
            if self.steering.pacing.is_advancing() {
                self.clocks.timeline(Op::PullUp, 0)?;
            }
            self.report()?;
            let status = self.status()?;
            self.steering.pacing.answer(&status);
        }
        if now >= last_instant {
            self.wind_down(now)?;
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
                self.clocks.set_limit(now)?;
                self.owner.send(Event::WarmedUp);
            }
            WarmUp::Until { .. } => {
                self.warm_up = WarmUp::Over;
                self.traffic.reseed(self.plan.seed, now)?;
                self.nodes.reseed(self.plan.seed)?;
            }
            WarmUp::AwaitingBranch(_) | WarmUp::Over => {}
        }
        Ok(self.warm_up == WarmUp::Over)
    }

    fn branch(&mut self, seed: u64, events: &[TimedAction]) -> Result<()> {
        self.agenda.replace_scripted(events);
        self.plan.seed = seed;
        self.warm_up = WarmUp::Until {
            end: self.warm_up.end(),
            awaits_branch: false,
        };
        self.progress()
    }

    /// The next time at which every clock must stand for the scenario's sake.
    fn next_stand(&self) -> VirtualTime {
        self.agenda.next_time().min(self.warm_up.end())
    }

    /// The first time at which something other than a frame or the end of the run needs Dom0.
    fn next_limit(&self, now: VirtualTime) -> VirtualTime {
        let mut limit = self.next_stand().min(self.windows.granted_until());
        limit = limit.min(self.steering.execs.waits_until());
        limit = limit.min(self.steering.limit());
        if self.waits_for_modules() {
            limit = now;
        }
        if self.plan.network.flows.iter().any(|flow| flow.stop > now) {
            limit = limit.min(now + LONGEST_LEAP_WITH_FLOWS);
        }
        limit
    }

    /// When the run is to end, as far as is known at `now`.
    fn planned_end(&self, now: VirtualTime) -> VirtualTime {
        let ended = if self.windows.is_rank() {
            // Only vtctl knows about the other ranks' nodes.
            self.windows.is_last().then_some(now)
        } else if self.plan.has_runs() && !self.steering.execs.has_shell() {
            ending::last_run_ended(self.nodes.all(), &self.agenda)
        } else {
            None
        };
        ended.map_or(self.plan.stop, |ended| ended.max(now.min(self.end)))
    }

    /// When the nodes are told to stop. Some may have run past the end before that was known, by an
    /// amount that depends on the turns. So all go on to a time that none can have passed.
    fn last_instant(&self) -> VirtualTime {
        if self.windows.is_rank() || !self.clocks.is_virtual() {
            return self.end;
        }
        let next_stand = self.next_stand().min(self.plan.stop);
        (self.end + MOST_LEAD).min(next_stand.max(self.end))
    }

    /// Stops the clocks until the next grant, and asks for it.
    fn end_window(&mut self, now: VirtualTime) -> Result<()> {
        if self.windows.awaits_grant() {
            return Ok(());
        }
        self.windows.await_grant();
        let timeline = self.clocks.set_limit(now)?;
        let report = self.traffic.take_report();
        if report != TrafficReport::default() {
            self.owner.send(Event::Traffic(report));
        }
        let quiet_until = timeline
            .quiet_until
            .min(self.traffic.quiet_until())
            .min(self.next_stand());
        self.owner.send(Event::Window(Window {
            end: now,
            quiet_until: quiet_until.max(now),
            runs_ended: ending::last_run_ended(self.nodes.all(), &self.agenda),
            packets: self.traffic.take_outgoing(),
        }));
        Ok(())
    }

    /// Carries out an event or a live change. Every clock stands at `now`.
    fn act(&mut self, action: Action, now: VirtualTime) -> Result<()> {
        match action {
            Action::Network(action) => {
                self.traffic.change(&action, now)?;
                let network = &self.plan.network;
                for id in self.cuts.apply(&action, network) {
                    self.nodes
                        .set_link(network.interface(id), !self.cuts.is_down(id))?;
                }
                self.configure_xen()
            }
            // Every rank knows of this, and drops the frames that it has. Only the node's own rank
            // knows when a reboot ends, so that drops none.
            Action::Node(id, NodeAction::Restart) => {
                self.traffic.drop_frames_of(id)?;
                self.restart(id, now)
            }
            Action::Node(id, NodeAction::Reboot) if self.nodes.get(id).state().is_down() => {
                self.restart(id, now)
            }
            Action::Node(id, action) => {
                match action {
                    NodeAction::Crash => self.agenda.cancel_reboot(id),
                    NodeAction::Reboot => self.traffic.keep_bytes()?,
                    NodeAction::FailDisk { disk, is_failing } => {
                        self.devices.set_failing(id, disk, is_failing)
                    }
                    _ => {}
                }
                self.nodes.act(id, action, now)
            }
        }
    }

    fn restart(&mut self, id: NodeId, now: VirtualTime) -> Result<()> {
        if self.nodes.get(id).state() == NodeState::Elsewhere {
            return Ok(());
        }
        self.nodes.act(id, NodeAction::Restart, now)?;
        self.agenda.cancel_reboot(id);
        self.steering.abandon_lost_execs(&mut self.nodes)?;
        self.phase = Phase::Restarting;
        self.traffic.disconnect(id)?;
        self.devices.cut_power(id, &mut self.nodes.channels)?;
        self.tell_disk_dues(now)
    }

    /// A node that is down at the end leaves its disks as a restart would find them.
    fn close_devices(&mut self) -> Result<()> {
        for (id, _) in self.plan.nodes_with_ids() {
            if self.nodes.get(id).state().is_down() {
                self.devices.cut_power(id, &mut self.nodes.channels)?;
            }
        }
        self.devices.finish()
    }

    fn wind_down(&mut self, now: VirtualTime) -> Result<()> {
        let is_down = |id| self.nodes.get(id).state().is_down();
        self.devices
            .complete(&self.nodes.channels, VirtualTime::NEVER, is_down)?;
        self.tell_disk_dues(now)?;
        self.owner.send(Event::Traffic(self.traffic.close(now)?));
        let status = self.status()?;
        let cause = format!("the run ended at {}", self.end);
        for (_, asker) in self.deferred.drain(..) {
            asker.give_up(&cause);
        }
        self.steering.pacing.give_up(&cause);
        self.agenda.give_up(&cause);
        self.steering.execs.abandon(|_| true);
        self.nodes.stop()?;
        self.phase = Phase::WindingDown(WindDown::begin(self.clocks, status, now)?);
        self.progress()
    }

    fn configure_xen(&mut self) -> Result<()> {
        self.traffic.configure_xen(self.plan.policy, self.plan.tick)
    }

    fn report(&mut self) -> Result<()> {
        self.owner.send(Event::Traffic(self.traffic.take_report()));
        self.owner.send(Event::Status(self.status()?));
        Ok(())
    }

    fn status(&mut self) -> Result<Status> {
        let sys_lvt = self.clocks.sys_lvt()?;
        self.nodes.refresh()?;
        let nodes = self.nodes.all().iter();
        // A clock in ordinary time does not wait for the end.
        let latest = if self.clocks.is_virtual() {
            self.end
        } else {
            VirtualTime::NEVER
        };
        Ok(Status {
            sys_lvt: sys_lvt.min(latest),
            paused: sys_lvt >= self.steering.limit(),
            nodes: nodes.map(|node| node.status_by(latest)).collect(),
            frames: self.traffic.counts(),
            lost_frames: 0,
            speed: None,
        })
    }
}
