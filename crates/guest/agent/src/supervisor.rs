//! The agent's main loop: starts the commands on time, tells of their ends, and stops them.

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::reboot::{RebootMode, reboot};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use nix::sys::wait::waitpid;
use nix::unistd::Pid;
use vtsim_channel::read_tsc;
use vtsim_plan::{Drift, Node, Span};
use vtsim_protocol::agent::{FromAgent, STOP_GRACE, Shortage, Stream, ToAgent, is_crash};
use vtsim_protocol::shell::Shell;

use crate::cards::Cards;
use crate::dom0::Dom0;
use crate::module_relay::ModuleRelay;
use crate::out::Out;
use crate::processes::{self, Role};
use crate::relay::Relay;
use crate::services::Services;
use crate::shortages::{self, KernelLog};
use crate::terminal::Terminal;
use crate::{container, ffi, seeding, volumes};

/// As a shell has it.
const CANNOT_EXECUTE: u8 = 126;
const EVERYONE: Pid = Pid::from_raw(-1);
/// Services get this long however short the run is, so that one that cannot start is seen to fail.
const MIN_SERVICE_TIME: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// For time 0, when `setup` starts.
    AwaitingSetup,
    /// `setup` is running, or has failed.
    SettingUp,
    /// For the node's `start`.
    Waiting,
    /// Since this time.
    Running(Instant),
    /// The run is over, but the services have only just started.
    AboutToStop,
    Stopping,
    /// The same, for a reboot that Dom0 has ordered.
    ShuttingDown,
    /// The same, for a `reboot` or a `poweroff` in the node.
    GoingDown(RebootMode),
    Stopped,
}

impl Phase {
    /// Whether the processes have been told to end, and some have yet to.
    fn is_stopping(self) -> bool {
        matches!(
            self,
            Self::Stopping | Self::ShuttingDown | Self::GoingDown(_)
        )
    }
}

struct Supervisor<'a> {
    dom0: &'a mut Dom0,
    node: &'a Node,
    /// On the monotonic clock.
    start: Duration,
    drift: Drift,
    phase: Phase,
    /// Fires when a phase is over.
    timer: TimerFd,
    signals: SignalFd,
    kernel_log: KernelLog,
    cards: Cards,
    modules: ModuleRelay,
    relay: Relay,
    terminals: Vec<Terminal>,
    /// The children whose end Dom0 is to hear of, besides the services.
    roles: BTreeMap<Pid, Role>,
    services: Services,
    out: Out,
    /// Whether no process has been there since /out was sent.
    is_out_sent: bool,
}

/// Besides SIGCHLD, those by which BusyBox's `reboot`, `halt` and `poweroff` speak to process 1.
pub fn signals() -> SigSet {
    Signal::SIGCHLD | Signal::SIGTERM | Signal::SIGUSR1 | Signal::SIGUSR2
}

/// Every thread must have the [`signals`] blocked.
pub fn supervise(
    dom0: &mut Dom0,
    node: &Node,
    zero: Duration,
    cards: Cards,
    modules: ModuleRelay,
    relay: Relay,
    out: Out,
) -> Result<()> {
    let start = Span::from_nanos(node.start.as_nanos());
    let mut supervisor = Supervisor {
        dom0,
        node,
        start: zero + Duration::from_nanos(node.clock.drift.apply(start).as_nanos()),
        drift: node.clock.drift,
        phase: Phase::Waiting,
        timer: TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?,
        signals: SignalFd::with_flags(&signals(), SfdFlags::SFD_CLOEXEC)?,
        kernel_log: KernelLog::open()?,
        cards,
        modules,
        relay,
        terminals: Vec::new(),
        roles: BTreeMap::new(),
        services: Services::default(),
        out,
        is_out_sent: false,
    };
    match node.setup {
        Some(_) => supervisor.wait_until(zero, Phase::AwaitingSetup)?,
        None => supervisor.wait_until(supervisor.start, Phase::Waiting)?,
    }
    loop {
        supervisor.step()?;
    }
}

impl Supervisor<'_> {
    fn step(&mut self) -> Result<()> {
        let ready = self.wait()?;
        let ([from_dom0, timer, signalled, logged, modprobe, qdisc, card], terminals) =
            ready.split_first_chunk().expect("seven fixed");
        for (terminal, ready) in self.terminals.iter_mut().zip(terminals.chunks(2)) {
            if ready[0] {
                terminal.relay(self.dom0)?;
            } else if ready[1] {
                terminal.look(self.dom0)?;
            }
        }
        if *logged {
            self.report_logged_shortages()?;
        }
        if *qdisc || *card {
            for news in self.cards.news()? {
                self.dom0.send(&FromAgent::Card(news))?;
            }
        }
        if *timer {
            self.timer.wait()?;
            self.on_timer()?;
        }
        if *signalled && let Some(signal) = self.signals.read_signal()? {
            match signal.ssi_signo.cast_signed() {
                libc::SIGCHLD => self.reap()?,
                libc::SIGTERM => self.go_down(RebootMode::RB_AUTOBOOT)?,
                _ => self.go_down(RebootMode::RB_POWER_OFF)?,
            }
        }
        if *modprobe {
            self.modules.accept(self.dom0)?;
        }
        if *from_dom0 {
            self.dom0.receive()?;
        }
        while let Some(message) = self.dom0.next_message()? {
            match message {
                ToAgent::Exec(number, words) => self.exec(number, &words)?,
                ToAgent::Shell(number, shell) => self.open_terminal(number, &shell)?,
                ToAgent::Input(number, input) => {
                    if let Some(terminal) = self.terminals.iter_mut().find(|it| it.number == number)
                    {
                        terminal.take(input)?;
                    }
                }
                ToAgent::Reseed => seeding::reseed()?,
                ToAgent::Stop => self.on_stop()?,
                ToAgent::Reboot => self.on_reboot()?,
                // The node may itself have set a date from which the step leads out of range.
                ToAgent::StepClock(step) => drop(ffi::step_wall_clock(step.0)),
                ToAgent::Drift(drift) => self.on_drift(drift)?,
                ToAgent::Link(number, link) => self.cards.set_link(number, link)?,
                ToAgent::Modules(reply) => self.modules.answer(&reply)?,
                ToAgent::Prepare(_)
                | ToAgent::Setup(_)
                | ToAgent::Out(_)
                | ToAgent::Configure { .. }
                | ToAgent::Start { .. } => {
                    bail!("Dom0 sent the set-up twice")
                }
            }
        }
        Ok(())
    }

    fn wait(&self) -> Result<Vec<bool>> {
        let fixed = [
            self.dom0.as_fd(),
            self.timer.as_fd(),
            self.signals.as_fd(),
            self.kernel_log.as_fd(),
            self.modules.as_fd(),
        ];
        let all = fixed
            .into_iter()
            .chain(self.cards.descriptors())
            .chain(self.terminals.iter().flat_map(Terminal::descriptors));
        let mut descriptors: Vec<_> = all.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        match poll(&mut descriptors, PollTimeout::NONE) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        Ok(descriptors
            .iter()
            .map(|fd| fd.any() != Some(false))
            .collect())
    }

    fn on_timer(&mut self) -> Result<()> {
        match self.phase {
            Phase::AwaitingSetup => {
                ffi::step_wall_clock(0)?;
                let script = self.node.setup.as_deref().unwrap_or_default();
                let pid = processes::start_setup(self.node, script, &self.relay)?;
                self.roles.insert(pid, Role::Setup);
                self.phase = Phase::SettingUp;
                Ok(())
            }
            Phase::Waiting => {
                // `date` reads a clock that only moves with ticks and steps, and would show the last second.
                ffi::step_wall_clock(0)?;
                for (pid, role) in processes::start(self.node, &self.relay)? {
                    match role {
                        Role::Service(index) => self.services.add(index, pid),
                        _ => drop(self.roles.insert(pid, role)),
                    }
                }
                self.phase = Phase::Running(Instant::now());
                Ok(())
            }
            Phase::AboutToStop => self.begin_stopping(Phase::Stopping),
            _ => {
                for index in self.services.alive() {
                    self.dom0.send(&FromAgent::ServiceKilled(index))?;
                }
                signal_everyone(Signal::SIGKILL)
            }
        }
    }

    /// `start` is a time on the timeline, so it must not move with the node's clock.
    fn on_drift(&mut self, drift: Drift) -> Result<()> {
        let rate = |drift: Drift| 1.0 + f64::from(drift.0) / 1e9;
        let now = Duration::from(nix::time::ClockId::CLOCK_MONOTONIC.now()?);
        let wait = self.start.saturating_sub(now);
        self.start = now + wait.mul_f64(rate(drift) / rate(self.drift));
        self.drift = drift;
        self.cards.set_drift(drift)?;
        match self.phase {
            Phase::Waiting => self.wait_until(self.start, Phase::Waiting),
            _ => Ok(()),
        }
    }

    /// `time` is on the monotonic clock, and may be past.
    fn wait_until(&mut self, time: Duration, phase: Phase) -> Result<()> {
        self.phase = phase;
        let absolute = TimerSetTimeFlags::TFD_TIMER_ABSTIME;
        Ok(self.timer.set(Expiration::OneShot(time.into()), absolute)?)
    }

    fn set_timer(&self, delay: Duration) -> Result<()> {
        let relative = TimerSetTimeFlags::empty();
        Ok(self
            .timer
            .set(Expiration::OneShot(delay.into()), relative)?)
    }

    fn report(&mut self, shortages: Vec<Shortage>) -> Result<()> {
        shortages
            .into_iter()
            .try_for_each(|shortage| self.dom0.send(&FromAgent::Shortage(shortage)))
    }

    fn report_logged_shortages(&mut self) -> Result<()> {
        let shortages = self.kernel_log.shortages()?;
        self.report(shortages)
    }

    fn exec(&mut self, number: u64, words: &[String]) -> Result<()> {
        let started = processes::exec(self.node, number, words, &self.relay);
        self.note_exec(number, started)
    }

    fn open_terminal(&mut self, number: u64, shell: &Shell) -> Result<()> {
        let started = Terminal::open(self.node, number, shell).map(|terminal| {
            let leader = terminal.leader;
            self.terminals.push(terminal);
            leader
        });
        self.note_exec(number, started)
    }

    fn note_exec(&mut self, number: u64, started: Result<Pid>) -> Result<()> {
        self.is_out_sent = false;
        match started {
            Ok(pid) => drop(self.roles.insert(pid, Role::Exec(number))),
            Err(error) => {
                self.dom0.send(&FromAgent::Output {
                    stream: Stream::ExecStderr(number),
                    tsc: read_tsc(),
                    bytes: format!("{error:#}\n").into(),
                })?;
                self.dom0
                    .send(&FromAgent::ExecEnded(number, CANNOT_EXECUTE))?;
            }
        }
        Ok(())
    }

    /// Gives the output of the shell with this number its last turn, if that is a shell.
    fn close_terminal(&mut self, number: u64) -> Result<()> {
        for mut terminal in self.terminals.extract_if(.., |it| it.number == number) {
            terminal.relay(self.dom0)?;
        }
        Ok(())
    }

    fn reap(&mut self) -> Result<()> {
        loop {
            let (pid, status) = match ffi::next_zombie() {
                Ok(Some(zombie)) => zombie,
                Ok(None) => return Ok(()),
                Err(Errno::ECHILD) => return self.on_last_exit(),
                Err(error) => return Err(error.into()),
            };
            let service = self
                .services
                .ended_by(pid, status)
                .filter(|_| match self.phase {
                    Phase::ShuttingDown | Phase::GoingDown(_) => is_crash(status),
                    phase => phase != Phase::Stopping,
                });
            // nix cannot name a real-time signal, but the child is reaped all the same.
            waitpid(pid, None).ok();
            if let Some(role) = self.roles.remove(&pid).or(service.map(Role::Service)) {
                self.on_exit(role, status)?;
            }
        }
    }

    fn on_exit(&mut self, role: Role, status: u8) -> Result<()> {
        self.relay.flush()?;
        if let Role::Exec(number) = role {
            self.close_terminal(number)?;
        }
        if role == Role::Setup && status == 0 {
            self.wait_until(self.start, Phase::Waiting)?;
        }
        self.dom0.send(&match role {
            Role::Setup => FromAgent::SetupEnded(status),
            Role::Run => FromAgent::Exited(status),
            Role::Service(index) => FromAgent::ServiceEnded(index, status),
            Role::Exec(number) => FromAgent::ExecEnded(number, status),
        })?;
        if role == Role::Run {
            self.is_out_sent = ffi::next_zombie() == Err(Errno::ECHILD);
            self.out.send(self.dom0, self.node, false)?;
        }
        Ok(())
    }

    fn on_last_exit(&mut self) -> Result<()> {
        if !self.phase.is_stopping() {
            return Ok(());
        }
        let phase = std::mem::replace(&mut self.phase, Phase::Stopped);
        let is_last = phase == Phase::Stopping;
        self.relay.flush()?;
        self.report_logged_shortages()?;
        if !self.is_out_sent {
            self.out.send(self.dom0, self.node, is_last)?;
        }
        volumes::shut_down(self.node.disks.iter().filter(|disk| disk.save || !is_last));
        match phase {
            Phase::GoingDown(mode) => match reboot(mode)? {},
            Phase::ShuttingDown => self.dom0.send(&FromAgent::ReadyToReboot),
            _ => self.dom0.send(&FromAgent::Stopped),
        }
    }

    fn go_down(&mut self, mode: RebootMode) -> Result<()> {
        if self.phase.is_stopping() || matches!(self.phase, Phase::AboutToStop | Phase::Stopped) {
            return Ok(());
        }
        // A script whose last line asked for this has not come to its end.
        self.roles.retain(|_, role| matches!(role, Role::Exec(_)));
        self.begin_stopping(Phase::GoingDown(mode))
    }

    fn on_stop(&mut self) -> Result<()> {
        let time_left = match self.phase {
            Phase::Running(since) if !self.node.services.is_empty() => {
                MIN_SERVICE_TIME.saturating_sub(since.elapsed())
            }
            _ => Duration::ZERO,
        };
        if time_left.is_zero() {
            return self.begin_stopping(Phase::Stopping);
        }
        self.phase = Phase::AboutToStop;
        self.set_timer(time_left)
    }

    fn on_reboot(&mut self) -> Result<()> {
        match self.phase {
            // It is about to be restarted.
            Phase::Stopped => self.dom0.send(&FromAgent::ReadyToReboot),
            _ => self.begin_stopping(Phase::ShuttingDown),
        }
    }

    fn begin_stopping(&mut self, phase: Phase) -> Result<()> {
        // What has ended by now did so of its own accord.
        self.reap()?;
        self.roles.retain(|_, role| matches!(role, Role::Exec(_)));
        self.phase = phase;
        self.set_timer(Duration::from_nanos(STOP_GRACE.as_nanos()))?;
        // A process that has been stopped could not act on a signal.
        signal_everyone(Signal::SIGCONT)?;
        match container::is_present() {
            true => container::stopping::terminate_the_rest(),
            false => signal_everyone(Signal::SIGTERM)?,
        }
        self.report(shortages::of_sockets())?;
        if let Some(news) = self.cards.last_news() {
            self.dom0.send(&FromAgent::Card(news))?;
        }
        self.reap()
    }
}

fn signal_everyone(signal: Signal) -> Result<()> {
    match kill(EVERYONE, signal) {
        Err(Errno::ESRCH) => Ok(()),
        result => Ok(result?),
    }
}
