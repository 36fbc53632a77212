//! The conversation with one rig, from its boot to the daemon's last word.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use vtsim_plan::Plan;
use vtsim_protocol::daemon::{Command, Event, Job, Refusal, Request};
use vtsim_protocol::framing::{Decoder, encode};
use vtsim_rig::Rig;

use crate::Options;
use crate::control::{Caller, Listener};
use crate::display::Display;
use crate::error::RunError;
use crate::folder::Folder;
use crate::hostlink::{HostLink, Ring, WAIT_MILLIS};
use crate::qemu::{Files, INITRAMFS, LINK_FILE, Qemu, RigKind};
use crate::results;
use crate::summary::Summary;
use crate::traffic::TrafficLog;
use crate::watch::Watch;

/// A paused rig would spin, so each of its calls waits this long for a command.
const PAUSED_WAIT: Duration = Duration::from_millis(200);
/// The rig has hung once it has gone this long without progress.
const PATIENCE: Duration = Duration::from_secs(180);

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
            finished: false,
            stalled: Duration::ZERO,
        })
    }

    pub fn drive(&mut self) -> Result<(), RunError> {
        let rig = Rig::build(&self.options.interrupted)?;
        self.watch.launched = Some(Instant::now());
        self.display.begin();
        let work = tempfile::Builder::new().prefix("vtsim-").tempdir();
        let work = work.map_err(RunError::io("make a temporary folder"))?;
        let mut boot_files = rig.stage_nodes(self.plan, work.path())?;
        rig.stage_dom0(
            &mut boot_files,
            &self.options.dom0,
            &work.path().join(INITRAMFS),
        )?;
        let (mut link, doorbell) = HostLink::create(&work.path().join(LINK_FILE))
            .map_err(RunError::io("make the host link"))?;
        let files = Files {
            rig: &rig,
            work: work.path(),
            log: &self.folder.rig_log(),
        };
        let mut qemu = Qemu::start(self.options.machine, self.plan, &files, doorbell)
            .map_err(RunError::io("start QEMU"))?;
        let job = Job {
            // The host's paths stay out of the rig, where even their length would shift its timing.
            plan: Plan {
                images: Vec::new(),
                notes: Vec::new(),
                ..self.plan.clone()
            },
            boot_files,
            paused: self.options.paused,
            capture: self.options.capture,
            cpus_share_a_clock: self.options.machine.kind == RigKind::Exact,
        };
        encode(&Command::Run(job.into()), &mut self.outgoing)?;

        let mut work = Some(work);
        while !self.finished {
            if self.options.interrupted.load(Ordering::Relaxed) {
                return Err(RunError::Interrupted);
            }
            let began = Instant::now();
            let cause = match link.wait().map_err(RunError::io("hear the rig"))? {
                Ring::Closed => format!("QEMU ended ({})", qemu.wait()),
                Ring::Silence if qemu.has_crashed() => "Xen or Dom0 crashed".into(),
                _ if self.stalled > PATIENCE => format!("no progress for {} s", PATIENCE.as_secs()),
                ring => {
                    // A stop of this process itself, by Ctrl-Z say, is not the rig's fault.
                    self.stalled += began
                        .elapsed()
                        .min(Duration::from_millis(WAIT_MILLIS.into()));
                    if let Ring::Call(bytes) = ring {
                        // QEMU has loaded its files.
                        work.take();
                        self.take_call(&bytes)?;
                        link.answer(&mut self.outgoing)
                            .map_err(RunError::io("answer the rig"))?;
                    }
                    continue;
                }
            };
            let tail = qemu.console_tail();
            return Err(RunError::Failed(format!(
                "the rig failed: {cause}. The end of its console:\n{tail}"
            )));
        }
        Ok(())
    }

    fn take_call(&mut self, bytes: &[u8]) -> Result<(), RunError> {
        self.incoming.push(bytes);
        while let Some(event) = self.incoming.pop()? {
            self.on_event(event)?;
        }
        // Until time 0 callers wait in line, so that they cannot change how the nodes boot.
        if self.watch.started.is_none() || self.finished {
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
        Ok(encode(
            &Command::Request { id, request },
            &mut self.outgoing,
        )?)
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
            Event::Started => self.watch.started = Some(Instant::now()),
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
