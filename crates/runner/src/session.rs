//! The conversation with one rig, from its boot to the daemon's last word.

mod in_dom0;
mod in_qemu;
mod windows;

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use vtsim_plan::{NodeId, Plan};
use vtsim_protocol::daemon::{Boot, BootFiles, Command, Event, Job, Status};
use vtsim_protocol::framing::{Decoder, encode};
use vtsim_rig::Rig;

use crate::Options;
use crate::error::RunError;
use crate::hostlink::WAIT_MILLIS;
use crate::machine::RigKind;
use crate::ranks::{self, Ranks};
use crate::recorder::Recorder;
use crate::simulator::Simulator;
use crate::watch::Watch;
use windows::Pace;

pub const WAIT: Duration = Duration::from_millis(WAIT_MILLIS as u64);
/// The rig has hung once it has gone this long without progress.
pub const PATIENCE: Duration = Duration::from_secs(180);

pub struct Session<'a> {
    plan: &'a Plan,
    options: &'a Options,
    /// Only the first of several ranks has one.
    pub recorder: Option<Recorder<'a>>,
    pub ranks: Option<Ranks<'a>>,
    simulator: Option<Simulator<'a>>,
    pace: Option<Pace>,
    rig_log: PathBuf,
    outgoing: Vec<u8>,
    incoming: Decoder,
    last_status: Status,
    is_ready: bool,
    has_started: bool,
    finished: bool,
    stalled: Duration,
}

impl<'a> Session<'a> {
    pub fn new(
        plan: &'a Plan,
        options: &'a Options,
        recorder: Option<Recorder<'a>>,
        ranks: Option<Ranks<'a>>,
        rig_log: PathBuf,
    ) -> Self {
        Self {
            plan,
            options,
            recorder,
            ranks,
            simulator: None,
            pace: options.pace.map(Pace::new),
            rig_log,
            outgoing: Vec::new(),
            incoming: Decoder::default(),
            last_status: Status::default(),
            is_ready: false,
            has_started: false,
            finished: false,
            stalled: Duration::ZERO,
        }
    }

    pub fn drive(&mut self) -> Result<(), RunError> {
        let daemon = (self.options.machine.kind == RigKind::Host)
            .then(in_dom0::reach_daemon)
            .transpose()?;
        let rig = Rig::build(&self.options.interrupted)?;
        self.ranks.iter_mut().try_for_each(Ranks::connect)?;
        self.simulator = Simulator::start(self.plan, self.options)?;
        self.mark(|watch| &mut watch.launched);
        self.recorder
            .iter_mut()
            .for_each(|recorder| recorder.display.begin());
        let work = tempfile::Builder::new()
            .prefix("vtsim-")
            .permissions(PermissionsExt::from_mode(0o700))
            .tempdir();
        let work = work.map_err(RunError::io("make a temporary folder"))?;
        let boot_files = rig.stage_nodes(self.plan, work.path())?;
        match daemon {
            Some(daemon) => self.drive_host(daemon, boot_files),
            None => self.drive_qemu(&rig, work, boot_files),
        }?;
        self.simulator.take().map_or(Ok(()), Simulator::end)
    }

    /// Notes when something first happened.
    fn mark(&mut self, which: fn(&mut Watch) -> &mut Option<Instant>) {
        if let Some(recorder) = &mut self.recorder {
            which(&mut recorder.watch).get_or_insert_with(Instant::now);
        }
    }

    fn present(&self) -> Vec<NodeId> {
        ranks::present(self.plan, self.ranks.as_ref())
    }

    fn send_boot(&mut self, files: Vec<BootFiles>) -> Result<(), RunError> {
        self.mark(|watch| &mut watch.packed);
        let boot = Boot {
            plan: self.plan.for_booting(),
            files,
            present: self.present(),
            has_border: self.ranks.is_some() || self.simulator.is_some(),
            cpus_share_a_clock: self.options.machine.kind == RigKind::Exact,
        };
        self.send(&Command::Boot(boot.into()))
    }

    /// The nodes must be ready.
    fn start(&mut self) -> Result<(), RunError> {
        let job = Job {
            plan: self.plan.without_host_paths(),
            paused: self.options.paused,
            capture: self.options.capture,
            leash: self.leash(),
        };
        self.has_started = true;
        // Ranks start together, at the end of their first window.
        if self.ranks.is_none() {
            self.mark(|watch| &mut watch.started);
        }
        self.send(&Command::Start(job.into()))
    }

    fn send(&mut self, command: &Command) -> Result<(), RunError> {
        Ok(encode(command, &mut self.outgoing)?)
    }

    /// Call it after each wait. Returns why the rig is to be given up, if it is.
    fn check_on(&mut self, waiting_since: Instant) -> Result<Option<String>, RunError> {
        if self.options.interrupted.load(Ordering::Relaxed) {
            return Err(RunError::Interrupted);
        }
        // A stop of this process itself, by Ctrl-Z say, is not the rig's fault.
        self.stalled += waiting_since.elapsed().min(WAIT);
        Ok((self.stalled > PATIENCE).then(|| format!("no progress for {} s", PATIENCE.as_secs())))
    }

    fn take_call(&mut self, bytes: &[u8]) -> Result<(), RunError> {
        self.mark(|watch| &mut watch.answered);
        self.incoming.push(bytes);
        while let Some(event) = self.incoming.pop()? {
            self.on_event(event)?;
        }
        let refusal = self.ranks.is_some().then_some(
            "a run on several rigs can only be looked at; script the change as an event",
        );
        let recorder = self.recorder.as_mut().filter(|_| !self.finished);
        let commands = recorder.map(|recorder| recorder.serve_callers(refusal));
        commands
            .iter()
            .flatten()
            .try_for_each(|command| self.send(command))
    }

    fn on_event(&mut self, event: Event) -> Result<(), RunError> {
        let is_progress = match &event {
            Event::Status(status) => {
                let last = std::mem::replace(&mut self.last_status, status.clone());
                status.paused || status.nodes != last.nodes || status.sys_lvt != last.sys_lvt
            }
            Event::WindingDown(time) => {
                std::mem::replace(&mut self.last_status.sys_lvt, *time) != *time
            }
            Event::Traffic(_) => false,
            _ => true,
        };
        if is_progress {
            self.stalled = Duration::ZERO;
        }
        self.finished |= matches!(event, Event::Finished(_));
        match (event, &mut self.ranks, &mut self.recorder) {
            (Event::Ready, ..) => self.is_ready = true,
            (Event::Failed(cause), ..) => {
                return Err(RunError::Failed(format!("the rig failed: {cause}")));
            }
            (Event::Window(window), ..) => self.on_window(window)?,
            (event @ Event::Finished(_), Some(ranks), recorder) => {
                ranks.finish(event, recorder.as_mut())?
            }
            (event, Some(ranks), recorder) => ranks.pass_on(event, recorder.as_mut())?,
            (event, None, recorder) => recorder
                .as_mut()
                .map_or(Ok(()), |recorder| recorder.record(event))?,
        }
        Ok(())
    }
}
