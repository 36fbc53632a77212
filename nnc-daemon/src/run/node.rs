//! One node through a run: its state, and what its agent's messages do to that.
//!
//! A restart gives it a new domain.

use anyhow::{Context, Result, bail};
use nsx_abi::control::{DomainState, Op};
use nsx_abi::{Dilation, Span, VirtualTime};
use vtsim_channel::ForeignFrames;
use vtsim_libxc::DomainId;
use vtsim_plan::{Configuration, Drift, Guest, NodeId};
use vtsim_protocol::agent::{FromAgent, ShellNews, Stream};
use vtsim_protocol::cards::CardNews;
use vtsim_protocol::daemon::{Event, ExecNews, Exit, NodeState, NodeStatus, Script};
use vtsim_protocol::out::OutPiece;

use super::output_times::OutputTimes;
use super::wall_clock::WallClock;
use crate::clocks::Clocks;
use crate::introspection::Kernel;

const UP: [NodeState; 2] = [NodeState::Running, NodeState::Frozen];
const MAX_DILATION_MILLIONTHS: u64 = 10_000 * 1_000_000;
const MAX_FAULT_CHARS: usize = 300;
/// A boot takes real time and no virtual time, so a node that only reboots would never reach `stop`.
const MAX_QUICK_RESTARTS: u32 = 100;
const QUICK: Span = Span::from_secs(1);

/// What is left for the run to do about a message from an agent.
#[derive(Debug, PartialEq)]
pub enum News {
    Nothing,
    ForOwner(Event),
    /// These two come with the number of the command.
    ExecOutput(u64, ExecNews),
    ExecEnded(u64, u8),
    Shell(ShellNews),
    ScriptEnded(Script, Exit),
    /// Its agent has stopped or broken down.
    Ended,
    /// Its agent has done its part of a reboot, at this time.
    ReadyToReboot(VirtualTime),
    Card(CardNews, VirtualTime),
}

pub struct Node {
    id: NodeId,
    /// None until it has been made.
    domain: Option<DomainId>,
    /// Its clocks are as of the last [`Node::refresh`].
    status: NodeStatus,
    /// Its agent has been given its configuration, and its commands.
    is_configured: bool,
    has_started: bool,
    /// Its agent has ended every process, at the end of the run.
    has_stopped: bool,
    /// Its agent has been told to reboot, and has not yet answered.
    pub is_rebooting: bool,
    has_restarted: bool,
    started_at: VirtualTime,
    /// How many times in a row it has restarted itself just after its start.
    quick_restarts: u32,
    dilation: Dilation,
    /// A further factor, for a shell.
    speed_up: u32,
    /// While its agent copies /out from memory, its CPU is as fast as can be. So a copy in the
    /// middle of a run holds up no service, and is over before a crash can come.
    is_copying_out: bool,
    has_out: bool,
    /// Where the driver of its cards has its map, if that driver is ours.
    map_frame: Option<u64>,
    /// Of the qdiscs that it no longer has.
    earlier_drops: u64,
    output_times: OutputTimes,
    pub wall_clock: WallClock,
    /// Used by its earlier domains.
    earlier_cpu: Span,
    /// The run's. It is 0 for the first boot, which runs with any seed share.
    seed: u64,
    /// How often its processor has been seeded.
    seedings: u64,
}

impl Node {
    /// One that is not `is_present` is on another rank.
    pub fn new(id: NodeId, guest: &Guest, is_present: bool) -> Self {
        Self {
            id,
            domain: None,
            status: NodeStatus {
                name: guest.name.clone(),
                state: if is_present {
                    NodeState::Booting
                } else {
                    NodeState::Elsewhere
                },
                vcpus: vec![VirtualTime::ZERO; guest.vcpus.into()],
                ..NodeStatus::default()
            },
            is_configured: !is_present,
            has_started: !is_present,
            has_stopped: false,
            is_rebooting: false,
            has_restarted: false,
            started_at: VirtualTime::ZERO,
            quick_restarts: 0,
            dilation: Dilation::NONE,
            speed_up: 1,
            is_copying_out: false,
            has_out: false,
            map_frame: None,
            earlier_drops: 0,
            output_times: OutputTimes::default(),
            wall_clock: WallClock::default(),
            earlier_cpu: Span::ZERO,
            seed: 0,
            seedings: 0,
        }
    }

    pub fn id(&self) -> NodeId {
        self.id
    }

    pub fn domain(&self) -> Option<DomainId> {
        self.domain
    }

    pub fn status(&self) -> &NodeStatus {
        &self.status
    }

    /// With no clock past `latest`.
    pub fn status_by(&self, latest: VirtualTime) -> NodeStatus {
        let mut status = self.status.clone();
        for lvt in status.vcpus.iter_mut().chain([&mut status.lvt]) {
            *lvt = latest.min(*lvt);
        }
        status
    }

    pub fn state(&self) -> NodeState {
        self.status.state
    }

    pub fn is_configured(&self) -> bool {
        self.is_configured
    }

    pub fn has_restarted(&self) -> bool {
        self.has_restarted
    }

    /// Whether vtctl has a whole copy of its /out.
    pub fn has_out(&self) -> bool {
        self.has_out
    }

    pub fn has_driver(&self) -> bool {
        self.map_frame.is_some()
    }

    pub fn dilation(&self) -> Dilation {
        self.dilation
    }

    pub fn open_kernel(&self) -> Option<Kernel> {
        let (domain, map_frame) = self.domain.zip(self.map_frame)?;
        Kernel::open(ForeignFrames::open(domain.0).ok()?, map_frame)
    }

    /// Call it when the run ends, and before the node's domain goes.
    pub fn count_qdisc_drops(&mut self) {
        if let Some(mut kernel) = self.open_kernel() {
            self.earlier_drops = self.earlier_drops.saturating_add(kernel.qdisc_drops());
            self.status.qdisc_drops = Some(self.earlier_drops);
        }
    }

    /// Whether it is running or frozen.
    pub fn is_up(&self) -> bool {
        UP.contains(&self.state())
    }

    pub fn has_stopped(&self) -> bool {
        self.has_stopped
    }

    /// Whether its agent would act on a message.
    pub fn is_listening(&self) -> bool {
        self.state() == NodeState::Running && !self.has_stopped
    }

    /// Its new domain must have a clock to boot on.
    pub fn attach(&mut self, clocks: &dyn Clocks, domain: DomainId) -> Result<()> {
        self.domain = Some(domain);
        self.reseed(clocks)
    }

    /// Its random numbers follow from the seed and its name, and so not from the other nodes.
    fn reseed(&mut self, clocks: &dyn Clocks) -> Result<()> {
        self.seedings += 1;
        let parts = ["node", &self.status.name, &self.seedings.to_string()];
        if let Some(domain) = self.domain {
            clocks.domain(
                Op::SetSeed,
                domain,
                vtsim_netmodel::draw_named(self.seed, &parts),
            )?;
        }
        Ok(())
    }

    pub fn set_seed(&mut self, clocks: &dyn Clocks, seed: u64) -> Result<()> {
        self.seed = seed;
        self.reseed(clocks)
    }

    /// Gives it the job's clock, seed and dilation.
    pub fn load(
        &mut self,
        clocks: &dyn Clocks,
        planned: &vtsim_plan::Node,
        seed: u64,
    ) -> Result<()> {
        self.wall_clock = WallClock::new(planned.clock);
        self.set_seed(clocks, seed)?;
        self.dilate(clocks, planned.dilation)
    }

    /// Takes it off the timeline, so that its agent can configure it before time goes on.
    pub fn begin_configuring(&mut self, clocks: &dyn Clocks) -> Result<()> {
        clocks.domain(Op::Withdraw, self.own_domain()?, 0)?;
        self.status.state = NodeState::Booting;
        self.is_configured = true;
        Ok(())
    }

    /// Its commands, once for each boot. The agent counts their start from `now`, when it joined.
    /// Its drift begins here, once its agent has picked that instant.
    pub fn take_commands(
        &mut self,
        clocks: &dyn Clocks,
        planned: &vtsim_plan::Node,
        now: VirtualTime,
    ) -> Result<Option<vtsim_plan::Node>> {
        if self.has_started {
            return Ok(None);
        }
        self.has_started = true;
        self.is_configured = true;
        self.started_at = now;
        self.output_times.join(now);
        let clock = self.wall_clock.at(now);
        if clock.drift != Drift::NONE {
            self.wall_clock.apply_drift(clocks, self.own_domain()?)?;
        }
        Ok(Some(vtsim_plan::Node {
            start: VirtualTime::ZERO + now.until(planned.start),
            configuration: Configuration::default(),
            clock,
            ..planned.clone()
        }))
    }

    pub fn set_drift(&mut self, clocks: &dyn Clocks, drift: Drift, now: VirtualTime) -> Result<()> {
        self.wall_clock.set_drift(drift, now);
        match self.is_up() {
            true => self.wall_clock.apply_drift(clocks, self.own_domain()?),
            false => Ok(()),
        }
    }

    /// Catches up with what Xen knows.
    pub fn refresh(&mut self, clocks: &dyn Clocks) -> Result<()> {
        let Some(domain) = self.domain else {
            return Ok(());
        };
        for (number, lvt) in (0..).zip(&mut self.status.vcpus) {
            let reading = clocks.domain(Op::Read, domain, number)?.reading;
            self.status.state = match DomainState::from_number(reading.state) {
                Some(DomainState::Joined) => NodeState::Running,
                Some(DomainState::Frozen) => NodeState::Frozen,
                Some(DomainState::Halted) if self.status.state == NodeState::Crashed => {
                    NodeState::Crashed
                }
                Some(DomainState::Halted) => NodeState::Halted,
                _ => return Ok(()),
            };
            *lvt = reading.vcpu_lvt;
            self.status.lvt = reading.lvt;
            self.status.cpu = self.earlier_cpu + reading.cpu;
        }
        Ok(())
    }

    pub fn freeze(&mut self, clocks: &dyn Clocks) -> Result<()> {
        self.steer(clocks, &[NodeState::Running], Op::Freeze, 0)
    }

    pub fn thaw(&mut self, clocks: &dyn Clocks) -> Result<()> {
        self.steer(clocks, &[NodeState::Frozen], Op::Thaw, 0)
    }

    /// Stops it for good, if it is up, and gives it the state `down`.
    pub fn halt(&mut self, clocks: &dyn Clocks, down: NodeState) -> Result<()> {
        self.refresh(clocks)?;
        if self.is_up() {
            self.steer(clocks, &UP, Op::Halt, 0)?;
            self.status.state = down;
        }
        Ok(())
    }

    /// It has just halted, and asked for a restart. Returns whether it may have one.
    pub fn grant_restart(&mut self) -> bool {
        let is_quick = self.status.lvt < self.started_at + QUICK;
        self.quick_restarts = if is_quick { self.quick_restarts + 1 } else { 0 };
        if self.quick_restarts > MAX_QUICK_RESTARTS {
            self.status.fault.get_or_insert(format!(
                "it was left down after it had restarted itself {MAX_QUICK_RESTARTS} times in a row, each within {QUICK} of its start"
            ));
            return false;
        }
        self.status.state = NodeState::Crashed;
        true
    }

    pub fn dilate(&mut self, clocks: &dyn Clocks, dilation: Dilation) -> Result<()> {
        self.dilation = dilation;
        self.apply_dilation(clocks)
    }

    pub fn speed_up(&mut self, clocks: &dyn Clocks, factor: u32) -> Result<()> {
        match std::mem::replace(&mut self.speed_up, factor) == factor {
            true => Ok(()),
            false => self.apply_dilation(clocks),
        }
    }

    /// A node boots undilated, so call this again each time that it has joined.
    pub fn apply_dilation(&mut self, clocks: &dyn Clocks) -> Result<()> {
        let millionths = match self.is_copying_out {
            true => MAX_DILATION_MILLIONTHS,
            false => (self.dilation.as_millionths()).saturating_mul(self.speed_up.into()),
        };
        self.steer(
            clocks,
            &UP,
            Op::SetDilation,
            millionths.min(MAX_DILATION_MILLIONTHS),
        )
    }

    /// Makes it wait for a new domain, and returns the old one.
    pub fn start_over(&mut self) -> Option<DomainId> {
        self.count_qdisc_drops();
        self.map_frame = None;
        self.status.state = NodeState::Booting;
        self.status.setup = None;
        self.status.exit = None;
        self.is_configured = false;
        self.has_started = false;
        self.is_rebooting = false;
        self.is_copying_out = false;
        self.has_restarted = true;
        self.earlier_cpu = self.status.cpu;
        self.domain.take()
    }

    /// The node may have forged the message. It has been given this many `services`, and an exit
    /// counts only while the run `is_running`.
    pub fn on_message(
        &mut self,
        clocks: &dyn Clocks,
        message: FromAgent,
        services: usize,
        is_running: bool,
    ) -> Result<News> {
        let id = self.id;
        Ok(match message {
            FromAgent::Ready { zero_tsc } if self.state() == NodeState::Booting => {
                clocks.domain(Op::Join, self.own_domain()?, zero_tsc)?;
                self.output_times.expect_join(zero_tsc);
                News::Nothing
            }
            FromAgent::Ready { .. } => self.fail(clocks, "its agent was ready twice")?,
            FromAgent::Output {
                stream: Stream::Service(index),
                ..
            }
            | FromAgent::ServiceEnded(index, _)
            | FromAgent::ServiceKilled(index)
                if usize::from(index) >= services =>
            {
                self.fail(clocks, "its agent spoke for a service that it lacks")?
            }
            FromAgent::Output { stream, tsc, bytes } => match stream {
                Stream::ExecStdout(number) => News::ExecOutput(number, ExecNews::Stdout(bytes)),
                Stream::ExecStderr(number) => News::ExecOutput(number, ExecNews::Stderr(bytes)),
                _ => News::ForOwner(self.output(clocks, stream, Some(tsc), bytes)?),
            },
            FromAgent::Card(CardNews::Driver(frame)) => {
                self.map_frame = Some(u64::from_le_bytes(frame));
                News::Nothing
            }
            FromAgent::Card(CardNews::QdiscGone(drops)) => {
                self.earlier_drops = self.earlier_drops.saturating_add(drops);
                News::Nothing
            }
            FromAgent::Card(news) => News::Card(news, self.exit(clocks, 0)?.at),
            FromAgent::Shell(news) => News::Shell(news),
            FromAgent::ExecEnded(number, status) => News::ExecEnded(number, status),
            FromAgent::Out(piece) => {
                self.follow_copy(clocks, &piece)?;
                News::ForOwner(Event::Out(id, piece))
            }
            FromAgent::OutWanted(offset) if self.state() == NodeState::Booting => {
                News::ForOwner(Event::OutWanted(id, offset))
            }
            FromAgent::OutWanted(_) => self.fail(clocks, "its agent asked for /out too late")?,
            FromAgent::Exited(_) | FromAgent::SetupEnded(_) if !is_running => News::Nothing,
            FromAgent::Exited(status) => {
                let exit = self.exit(clocks, status)?;
                News::ScriptEnded(Script::Run, *self.status.exit.insert(exit))
            }
            FromAgent::SetupEnded(status) => {
                let exit = self.exit(clocks, status)?;
                News::ScriptEnded(Script::Setup, *self.status.setup.insert(exit))
            }
            FromAgent::ServiceKilled(index) => News::ForOwner(Event::ServiceKilled(id, index)),
            FromAgent::ModulesWanted(request) => News::ForOwner(Event::ModulesWanted(id, request)),
            FromAgent::Refused(cause) if self.state() == NodeState::Booting => News::ForOwner(
                Event::BadInput(format!("node {}: {cause}", self.status.name)),
            ),
            FromAgent::ServiceEnded(index, status) => {
                News::ForOwner(Event::ServiceEnded(id, index, self.exit(clocks, status)?))
            }
            FromAgent::Core(piece) => News::ForOwner(Event::Core(id, piece)),
            FromAgent::Shortage(shortage) => News::ForOwner(Event::Shortage(id, shortage)),
            FromAgent::ReadyToReboot if std::mem::take(&mut self.is_rebooting) => {
                News::ReadyToReboot(self.exit(clocks, 0)?.at)
            }
            FromAgent::ReadyToReboot => self.fail(clocks, "its agent rebooted unasked")?,
            FromAgent::Stopped => {
                self.has_stopped = true;
                News::Ended
            }
            FromAgent::Failed(cause) | FromAgent::Refused(cause) => self.fail(clocks, &cause)?,
        })
    }

    fn follow_copy(&mut self, clocks: &dyn Clocks, piece: &OutPiece) -> Result<()> {
        let is_copying = match *piece {
            OutPiece::Begin {
                is_last,
                is_in_memory,
            } => is_in_memory && !is_last && clocks.is_virtual(),
            OutPiece::End => {
                self.has_out = true;
                false
            }
            _ => return Ok(()),
        };
        match std::mem::replace(&mut self.is_copying_out, is_copying) == is_copying {
            true => Ok(()),
            false => self.apply_dilation(clocks),
        }
    }

    /// It was written when the node's TSC read `tsc`, or else at the node's last notification.
    pub fn output(
        &mut self,
        clocks: &dyn Clocks,
        stream: Stream,
        tsc: Option<u64>,
        bytes: Vec<u8>,
    ) -> Result<Event> {
        let stamp = match self.state() {
            NodeState::Booting => VirtualTime::NEVER,
            _ => self.exit(clocks, 0)?.at,
        };
        let tsc = tsc.filter(|_| clocks.is_virtual());
        Ok(Event::Output {
            node: self.id,
            stream,
            at: (stamp != VirtualTime::NEVER).then(|| self.output_times.next(tsc, stamp)),
            bytes,
        })
    }

    /// Its time is that of the agent's notification.
    fn exit(&self, clocks: &dyn Clocks, status: u8) -> Result<Exit> {
        let call = clocks.domain(Op::Read, self.own_domain()?, 0)?;
        let at = call.reading.stamp;
        Ok(Exit { status, at })
    }

    /// An agent that breaks down ends the run if its node is booting, and later halts only that node.
    fn fail(&mut self, clocks: &dyn Clocks, cause: &str) -> Result<News> {
        if self.state() == NodeState::Booting {
            bail!("node {} failed: {cause}", self.status.name);
        }
        let fault = cause.chars().take(MAX_FAULT_CHARS).collect();
        self.status.fault.get_or_insert(fault);
        self.halt(clocks, NodeState::Halted)?;
        Ok(News::Ended)
    }

    /// Applies `op` if the node is in one of the states `from`, and otherwise does nothing.
    fn steer(&mut self, clocks: &dyn Clocks, from: &[NodeState], op: Op, value: u64) -> Result<()> {
        if from.contains(&self.state()) {
            clocks.domain(op, self.own_domain()?, value)?;
        }
        self.refresh(clocks)
    }

    fn own_domain(&self) -> Result<DomainId> {
        self.domain.context("the node has no domain")
    }
}
