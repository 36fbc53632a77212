//! The conversation with one rig, from its boot to the daemon's last word.

mod in_dom0;
mod in_qemu;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use vtsim_plan::Plan;
use vtsim_protocol::daemon::{Boot, BootFiles, Command, Event, Job, Refusal, Request};
use vtsim_protocol::framing::{Decoder, encode};
use vtsim_report::files::PROGRESS;
use vtsim_rig::Rig;

use crate::Options;
use crate::control::{Caller, Listener};
use crate::display::Display;
use crate::error::RunError;
use crate::folder::Folder;
use crate::hostlink::WAIT_MILLIS;
use crate::qemu::RigKind;
use crate::results;
use crate::summary::Summary;
use crate::traffic::TrafficLog;
use crate::watch::Watch;

const WAIT: Duration = Duration::from_millis(WAIT_MILLIS as u64);
/// The rig has hung once it has gone this long without progress.
const PATIENCE: Duration = Duration::from_secs(180);
/// A paused rig would spin, so each of its calls waits this long for a command.
const PAUSED_WAIT: Duration = Duration::from_millis(200);

pub struct Session<'a> {
    plan: &'a Plan,
    options: &'a Options,
    folder: &'a Folder,
    display: Display<'a>,
    traffic: TrafficLog<'a>,
    listener: Listener,
    outgoing: Vec<u8>,
    incoming: Decoder,
    /// Callers whose requests have gone to the daemon.
    forwarded: BTreeMap<u64, Caller>,
    next_request: u64,
    watch: Watch,
    booted: usize,
    is_ready: bool,
    finished: bool,
    stalled: Duration,
}

impl<'a> Session<'a> {
    pub fn new(plan: &'a Plan, options: &'a Options, folder: &'a Folder) -> Result<Self, RunError> {
        Ok(Self {
            plan,
            options,
            folder,
            display: Display::new(plan, options.quiet),
            listener: Listener::bind(&folder.path)
                .map_err(RunError::io("make the control socket"))?,
            traffic: TrafficLog::create(&plan.network, options)
                .map_err(RunError::writing(&folder.path))?,
            outgoing: Vec::new(),
            incoming: Decoder::default(),
            forwarded: BTreeMap::new(),
            next_request: 0,
            watch: Watch::default(),
            booted: 0,
            is_ready: false,
            finished: false,
            stalled: Duration::ZERO,
        })
    }

    pub fn drive(&mut self) -> Result<(), RunError> {
        let daemon = (self.options.machine.kind == RigKind::Host)
            .then(in_dom0::reach_daemon)
            .transpose()?;
        let rig = Rig::build(&self.options.interrupted)?;
        self.watch.launched = Some(Instant::now());
        self.display.begin();
        let work = tempfile::Builder::new().prefix("vtsim-").tempdir();
        let work = work.map_err(RunError::io("make a temporary folder"))?;
        let boot_files = rig.stage_nodes(self.plan, work.path())?;
        match daemon {
            Some(daemon) => self.drive_host(daemon, boot_files),
            None => self.drive_qemu(&rig, work, boot_files),
        }
    }

    fn boot_command(&mut self, files: Vec<BootFiles>) -> Command {
        self.watch.packed = Some(Instant::now());
        let cpus_share_a_clock = self.options.machine.kind == RigKind::Exact;
        Command::Boot(
            Boot {
                plan: self.plan.for_booting(),
                files,
                cpus_share_a_clock,
            }
            .into(),
        )
    }

    /// The nodes must be ready.
    fn start(&mut self) -> Result<(), RunError> {
        let job = Job {
            // The host's paths stay out of the rig, where even their length would shift its timing.
            plan: Plan {
                images: Vec::new(),
                notes: Vec::new(),
                ..self.plan.clone()
            },
            paused: self.options.paused,
            capture: self.options.capture,
        };
        self.watch.started = Some(Instant::now());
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
        self.watch.answered.get_or_insert_with(Instant::now);
        self.incoming.push(bytes);
        while let Some(event) = self.incoming.pop()? {
            self.on_event(event)?;
        }
        // Until time 0 callers wait in line, so that they cannot change how the nodes boot.
        if self.watch.status.nodes.is_empty() || self.finished {
            return Ok(());
        }
        let is_resting = self.watch.status.paused && self.forwarded.is_empty();
        let mut wait = if is_resting {
            PAUSED_WAIT
        } else {
            Duration::ZERO
        };
        while let Ok(caller) = self
            .listener
            .callers
            .recv_timeout(std::mem::take(&mut wait))
        {
            self.on_caller(caller)?;
        }
        Ok(())
    }

    fn on_caller(&mut self, caller: Caller) -> Result<(), RunError> {
        // Answered from the last report, so that looking at a run does not change it.
        if caller.request == Request::Status {
            caller.answer(Ok(self.watch.status.clone()));
            return Ok(());
        }
        let (id, request) = (self.next_request, caller.request.clone());
        self.next_request += 1;
        self.forwarded.insert(id, caller);
        self.send(&Command::Request { id, request })
    }

    fn on_event(&mut self, event: Event) -> Result<(), RunError> {
        let is_progress = match &event {
            Event::Status(status) => {
                status.paused
                    || status.nodes != self.watch.status.nodes
                    || status.sys_lvt != self.watch.status.sys_lvt
            }
            Event::Traffic(_) => false,
            _ => true,
        };
        if is_progress {
            self.stalled = Duration::ZERO;
        }
        match event {
            Event::Booted(_) => {
                self.booted += 1;
                self.display.booted(self.booted);
            }
            Event::Out(id, name, piece) => {
                let root = self.folder.out_folder(self.plan.node(id));
                results::write(&root, &name, &piece).map_err(RunError::writing(&root))?;
            }
            Event::Exec { id, news } => {
                if let Some(caller) = self.forwarded.get(&id) {
                    caller.tell(news);
                }
            }
            Event::Ready => self.is_ready = true,
            Event::Output(id, stream, bytes) => {
                let node = self.plan.node(id);
                self.folder.append(node, stream, &bytes)?;
                self.display
                    .output(id, stream, &bytes, &self.folder.output_file(node, stream));
            }
            Event::Status(status) => {
                self.display.status(&status);
                self.watch.observe(status);
            }
            Event::Reply { id, reply } => {
                if let Ok(status) = &reply {
                    self.watch.observe(status.clone());
                }
                if let Some(caller) = self.forwarded.remove(&id) {
                    caller.answer(reply);
                }
            }
            Event::Traffic(report) => self
                .traffic
                .write(&report)
                .map_err(RunError::writing(&self.folder.path))?,
            Event::Acted(action) => self
                .traffic
                .write_action(&action)
                .map_err(RunError::writing(&self.folder.path))?,
            Event::Finished(status) => {
                self.watch.observe(status);
                self.finished = true;
            }
            Event::Failed(cause) => {
                return Err(RunError::Failed(format!("the rig failed: {cause}")));
            }
        }
        Ok(())
    }

    pub fn finish_tables(&mut self) -> Result<(), RunError> {
        let written = self.watch.write_progress(&self.folder.path.join(PROGRESS));
        written
            .and(self.traffic.finish())
            .map_err(RunError::writing(&self.folder.path))
    }

    pub fn summarise(self, ending: Result<(), RunError>) -> Summary {
        for caller in self
            .forwarded
            .into_values()
            .chain(self.listener.callers.try_iter())
        {
            match (&ending, &caller.request) {
                (Ok(()), Request::Status) => caller.answer(Ok(self.watch.status.clone())),
                (Ok(()), _) => caller.answer(Err(Refusal::Unmet("the run has ended".into()))),
                (Err(_), _) => {}
            }
        }
        Summary::new(
            self.plan,
            self.options.machine,
            &self.watch,
            &self.traffic,
            ending,
        )
    }
}
