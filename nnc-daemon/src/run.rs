//! One run, from booting the nodes to their last output.

mod actions;
mod agents;
mod booting;
mod ending;
mod exec;
mod phases;
mod requests;
mod sprint;
mod windows;

use std::cell::OnceCell;
use std::collections::{BTreeMap, VecDeque};
use std::pin::Pin;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nsx_abi::VirtualTime;
use nsx_abi::control::{NSX_VIRQ, Op};
use tokio::time::{MissedTickBehavior, interval};
use vtsim_channel::{Events, Port};
use vtsim_libxc::DomainId;
use vtsim_plan::{NodeId, Plan, Policy, Span};
use vtsim_protocol::daemon::{Boot, Job, Request, Status};

use crate::agenda::Agenda;
use crate::bridge::Bridge;
use crate::clients::{Asker, Client, Inbox};
use crate::clocks::Clocks;
use crate::descriptors::Watch;
use crate::node::Node;
use crate::pacing::Pacing;
use crate::rules::Rules;
use crate::settler::Settler;
use crate::toolstack::{self, Created};
use crate::traffic::Traffic;
use windows::Granted;

/// On Dom0's clock. A status costs a call for each node, so large runs report less often.
const STATUS_PERIOD: Duration = Duration::from_millis(20);
const NODES_PER_STATUS_PERIOD: usize = 32;

enum Phase {
    Booting,
    /// The nodes wait at time 0 for their plan.
    Ready,
    Running,
    /// Time stands while a node boots again.
    Restarting,
    /// The run is over, with this status, and the agents are ending what still runs.
    Stopping(Status),
    Done(Status),
}

#[derive(Clone, Copy)]
enum Source {
    Scheduler,
    Console(NodeId),
    Agent(NodeId),
}

type Creation<'a> = Pin<Box<dyn Future<Output = Result<Created>> + 'a>>;

struct Run<'a> {
    boot: &'a Boot,
    /// That of the boot, until the job has come.
    plan: &'a Plan,
    owner: &'a Client,
    clocks: &'a Clocks,
    events: Events,
    events_watch: Watch,
    sources: BTreeMap<Port, Source>,
    bridge: Bridge,
    settler: Option<Settler<'a>>,
    policy: Policy,
    tick: Option<Span>,
    traffic: Traffic<'a>,
    /// Indexed by [`NodeId`].
    nodes: Vec<Node>,
    /// Domains are made one at a time, in this order, each in place of an older one, if any.
    to_create: VecDeque<(NodeId, Option<DomainId>)>,
    phase: Phase,
    pacing: Pacing,
    granted: Option<Granted<'a>>,
    agenda: Agenda,
    execs: BTreeMap<(NodeId, u64), Asker>,
    next_exec: u64,
    /// Whether any of /out has come since the limit was last set.
    is_receiving_files: bool,
    /// The scenario's stop, until the last `run` has ended.
    end: VirtualTime,
    /// Xen's count of joins and halts when the nodes were last looked at.
    changes_seen: u64,
    /// Requests that wait for nodes to boot.
    deferred: Vec<(Request, Asker)>,
}

pub async fn run(
    boot: Boot,
    owner: &Client,
    early: Vec<(Request, Asker)>,
    inbox: &mut Inbox,
    dom0_has_other_work: bool,
) -> Result<Status> {
    let clocks = match boot.plan.keeps_virtual_time() {
        true => Clocks::in_virtual_time()?,
        false => Clocks::in_ordinary_time()?,
    };
    let events = Events::open()?;
    let timeline = clocks.timeline(Op::Reset, 0)?;
    Rules::for_nodes(&boot)?;
    clocks.timeline(Op::SetExclusive, boot.cpus_share_a_clock.into())?;
    let (job, plan) = (OnceCell::new(), &boot.plan);
    let mut run = Run {
        boot: &boot,
        plan,
        owner,
        clocks: &clocks,
        sources: [(events.bind_virq(NSX_VIRQ)?, Source::Scheduler)].into(),
        events_watch: Watch::new(&events)?,
        events,
        traffic: Traffic::new(&clocks, &plan.network)?,
        bridge: Bridge::create()?,
        settler: dom0_has_other_work
            .then(|| Settler::new(&clocks))
            .transpose()?,
        policy: plan.policy,
        tick: plan.tick,
        nodes: plan
            .nodes_with_ids()
            .map(|(id, node)| Node::new(node, boot.present.contains(&id)))
            .collect(),
        to_create: boot.present.iter().map(|&id| (id, None)).collect(),
        phase: Phase::Booting,
        pacing: Pacing::new(true, plan.stop),
        end: plan.stop,
        changes_seen: timeline.changes,
        agenda: Agenda::new(&plan.events),
        granted: None,
        execs: BTreeMap::new(),
        next_exec: 0,
        is_receiving_files: false,
        deferred: early,
    };
    run.serve(inbox, &job).await
}

/// Leaves nothing of a run on the machine, however it ended.
pub async fn clean_up() -> Result<()> {
    toolstack::destroy_nodes().await?;
    Bridge::remove()
}

impl<'a> Run<'a> {
    async fn serve(&mut self, inbox: &mut Inbox, job: &'a OnceCell<Box<Job>>) -> Result<Status> {
        let periods = self
            .plan
            .nodes
            .len()
            .div_ceil(NODES_PER_STATUS_PERIOD)
            .max(1);
        let mut reports = interval(STATUS_PERIOD * periods.try_into()?);
        reports.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let alarm = self.clocks.ordinary.as_ref().map(Watch::new).transpose()?;
        let may_sprint = alarm.is_none() && self.settler.is_none();
        let sprint = may_sprint.then(|| self.prepare_sprint()).transpose()?;
        let mut creation: Option<(NodeId, Creation<'a>)> = None;
        loop {
            self.settle()?;
            if let Phase::Done(status) = &self.phase {
                return Ok(status.clone());
            }
            creation = creation.or_else(|| self.create_next());
            let created = async {
                let (id, creation) = creation.as_mut()?;
                Some((*id, creation.await))
            };
            tokio::select! {
                biased;
                ready = self.traffic.queues.watch.readable() => {
                    ready?;
                    self.begin()?;
                    if self.traffic.admit()? && let Some(sprint) = &sprint {
                        self.sprint(sprint)?;
                        tokio::task::yield_now().await;
                    }
                }
                ready = self.events_watch.readable() => {
                    ready?;
                    self.begin()?;
                    self.take_events()?;
                }
                Some(ready) = async { Some(alarm.as_ref()?.readable().await) } => {
                    ready?;
                    self.on_alert()?;
                }
                Some((id, created)) = created => {
                    creation = None;
                    let name = &self.plan.node(id).name;
                    created
                        .and_then(|created| self.launch(id, &created))
                        .with_context(|| format!("cannot start node {name}"))?;
                }
                Some((command, client)) = inbox.recv() => self.on_command(command, client, job)?,
                _ = reports.tick() => self.on_period()?,
                () = self.owner.gone() => bail!("vtctl has gone"),
            }
        }
    }

    /// Keeps SYS-LVT still, where Dom0's being at work does not.
    fn begin(&self) -> Result<Option<u64>> {
        self.settler.as_ref().map(Settler::begin).transpose()
    }

    fn settle(&mut self) -> Result<()> {
        while let Some(notices) = self.begin()? {
            self.settler.iter().try_for_each(Settler::wait_for_kernel)?;
            if !(self.traffic.admit()? | self.take_events()?) {
                return self
                    .settler
                    .iter()
                    .try_for_each(|settler| settler.finish(notices));
            }
        }
        Ok(())
    }

    /// Returns whether there were any.
    fn take_events(&mut self) -> Result<bool> {
        let mut were_any = false;
        while self.take_some_events()? {
            were_any = true;
        }
        Ok(were_any)
    }

    fn take_some_events(&mut self) -> Result<bool> {
        let ports = self.events.take_pending()?;
        for port in &ports {
            match self.sources.get(port).copied() {
                Some(Source::Scheduler) => self.on_alert()?,
                Some(Source::Console(id)) => self.on_console(id)?,
                Some(Source::Agent(id)) => self.on_agent(id)?,
                None => {}
            }
        }
        Ok(!ports.is_empty())
    }
}
