//! The conversation with one rig's daemon, from the boot to its last event.
//!
//! A session does not move bytes itself. Its driver, `qemu` or `dom0`, gives [`Session::receive`]
//! what the daemon sent, and carries [`Session::outgoing`] to the daemon.

use std::cell::Cell;
use std::fs::File;
use std::io::{Read, Write};
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

use vtsim_plan::{NodeId, Plan, Policy, Scheduler, VirtualTime};
use vtsim_protocol::daemon::{
    Boot, BootFiles, Command, Event, Job, Refusal, Request, ShellRequest,
};
use vtsim_protocol::framing::{Decoder, encode};
use vtsim_rig::logs::printable;
use vtsim_software::ModuleFolder;

use crate::error::RunError;
use crate::machine::RigKind;
use crate::options::Options;
use crate::out_copies::OutCopies;
use crate::output::{Milestone, Recorder};
use crate::storage::{Storage, lock};
use crate::sync::Synchronizer;
use crate::watchdog::Watchdog;

/// A live command would reach only rank 0's rig.
const REFUSAL_WITH_RANKS: &str =
    "a run on several rigs can only be looked at; script the change as an event";
const KEEP_TRANSCRIPT: &str = "keep the warm-up's output in TMPDIR";
const KEEP_OUT: &str = "keep a copy of /out in TMPDIR";

/// A session goes through these in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Booting,
    /// The nodes wait at time 0 for [`Session::start`].
    Ready,
    Running,
    /// They wait at the end of the warm-up for [`Session::branch`]. Most sessions skip this.
    WarmedUp,
    /// The daemon has sent its last event.
    Finished,
}

/// `'s` is the session's own life. What it borrows for that long outlives it, to end the run.
pub struct Session<'s, 'a> {
    pub plan: &'a Plan,
    pub options: &'a Options,
    /// The nodes on this rig.
    pub present: &'s [NodeId],
    /// For each of the plan's images.
    modules: Vec<ModuleFolder>,
    /// On a Xen host, another thread serves it.
    pub storage: &'s Mutex<Storage<'a>>,
    sync: &'s mut Synchronizer<'a>,
    /// None on every rank but 0, which records for all.
    recorder: Option<&'s mut Recorder<'a>>,
    phase: Phase,
    watchdog: Watchdog,
    incoming: Decoder,
    outgoing: Vec<u8>,
    /// If there is one, it gets all that the daemon sends.
    transcript: Option<&'s File>,
    out_copies: OutCopies,
    /// The stop that the daemon knows of.
    stop: VirtualTime,
}

impl<'s, 'a> Session<'s, 'a> {
    pub fn new(
        plan: &'a Plan,
        options: &'a Options,
        present: &'s [NodeId],
        modules: Vec<ModuleFolder>,
        storage: &'s Mutex<Storage<'a>>,
        sync: &'s mut Synchronizer<'a>,
        recorder: Option<&'s mut Recorder<'a>>,
    ) -> Self {
        Self {
            plan,
            options,
            present,
            modules,
            storage,
            sync,
            recorder,
            phase: Phase::Booting,
            watchdog: Watchdog::default(),
            incoming: Decoder::default(),
            outgoing: Vec::new(),
            transcript: None,
            out_copies: OutCopies::default(),
            stop: plan.stop,
        }
    }

    /// For a session whose rig will be saved, for others to go on from. It stops after the warm-up.
    pub fn transcribe_to(&mut self, file: &'s File) {
        self.transcript = Some(file);
    }

    /// Brings this session to where the one that wrote `transcript` stopped.
    pub fn replay(&mut self, mut transcript: impl Read) -> Result<(), RunError> {
        let mut buffer = vec![0; 1 << 16];
        loop {
            match transcript
                .read(&mut buffer)
                .map_err(RunError::io(KEEP_TRANSCRIPT))?
            {
                0 => break,
                count => self.receive(&buffer[..count])?,
            }
        }
        // The saved daemon has had its answers.
        self.outgoing.clear();
        self.stop = self.plan.stop;
        Ok(())
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// The encoded commands that wait to go to the daemon. The driver removes what it has sent.
    pub fn outgoing(&mut self) -> &mut Vec<u8> {
        &mut self.outgoing
    }

    pub fn send(&mut self, command: &Command) -> Result<(), RunError> {
        Ok(encode(command, &mut self.outgoing)?)
    }

    /// Asks the daemon to boot the nodes from these files.
    pub fn boot(
        &mut self,
        files: Vec<BootFiles>,
        storage_socket: Option<PathBuf>,
    ) -> Result<(), RunError> {
        self.reach(Milestone::ImagesPacked);
        let boot = Boot {
            guests: self
                .plan
                .nodes
                .iter()
                .map(|node| vtsim_plan::Guest {
                    name: node.name.clone(),
                    memory_mib: node.memory_mib.unwrap_or(0),
                    vcpus: node.vcpus,
                    kernel_args: node.kernel_args.clone(),
                    reads_on_demand: node.reads_on_demand,
                    disks_mib: node.disks.iter().map(|disk| disk.size_mib).collect(),
                })
                .collect(),
            interfaces: self.plan.network.interface_table(),
            arp: self.plan.arp,
            keeps_virtual_time: self.plan.keeps_virtual_time(),
            files,
            storage_socket,
            present: self.present.to_vec(),
            exports_frames: self.sync.exports_frames(),
            cpus_share_a_clock: self.options.machine.kind == RigKind::Exact,
            datapath: self.options.machine.datapath,
        };
        self.send(&Command::Boot(boot.into()))
    }

    /// Asks the daemon to run the plan. The phase must be [`Phase::Ready`].
    pub fn start(&mut self) -> Result<(), RunError> {
        let plan = self.plan;
        let job = Job {
            nodes: plan.nodes.clone(),
            network: plan.network.clone(),
            hosts: plan.hosts.clone(),
            events: plan.events.clone(),
            seed: plan.seed,
            seed_from: plan.seed_from,
            stop: plan.stop,
            start_date: self.sync.start_date().unwrap_or(plan.start_date),
            // Xen's own schedulers have no policy.
            policy: if plan.scheduler == Scheduler::Nsx {
                plan.policy
            } else {
                Policy::Exact
            },
            tick: plan.tick,
            pause_at: self.options.pause_at.unwrap_or(VirtualTime::NEVER),
            awaits_branch: self.transcript.is_some(),
            capture: self.options.capture,
            sync_mode: self.sync.mode(),
        };
        self.phase = Phase::Running;
        // Ranks start together, at the end of their first window.
        if !self.sync.has_ranks() {
            self.reach(Milestone::Started);
        }
        self.send(&Command::Start(job.into()))
    }

    /// Gives the daemon this plan's seed and later events. The phase must be [`Phase::WarmedUp`].
    pub fn branch(&mut self) -> Result<(), RunError> {
        let mut events = self.plan.events.clone();
        events.retain(|event| event.at >= self.plan.seed_from);
        self.phase = Phase::Running;
        self.reach(Milestone::Started);
        let seed = self.plan.seed;
        self.tell_early_stop()?;
        self.send(&Command::Branch { seed, events })
    }

    /// Ranks learn of it from their grants.
    fn tell_early_stop(&mut self) -> Result<(), RunError> {
        let stop = self.recorder.as_ref().and_then(|it| it.early_stop());
        match stop.filter(|&stop| stop < self.stop && !self.sync.has_ranks()) {
            Some(stop) => {
                self.stop = stop;
                self.send(&Command::StopAt(stop))
            }
            None => Ok(()),
        }
    }

    /// The driver calls this after each wait for the daemon. It fails if the run was interrupted,
    /// and otherwise says why the rig counts as hung, if it does.
    pub fn check_after_wait(&mut self, waited: Duration) -> Result<Option<String>, RunError> {
        if self.options.is_interrupted() {
            return Err(RunError::Interrupted);
        }
        self.watchdog.add_wait(waited);
        Ok(self.watchdog.hang())
    }

    /// A node that fills a new disk before time 0 is at work, though it says nothing.
    pub fn note_progress(&mut self) {
        self.watchdog.note_progress();
    }

    /// Handles the events that these bytes complete, and then the live commands that are waiting.
    pub fn receive(&mut self, bytes: &[u8]) -> Result<(), RunError> {
        self.reach(Milestone::DaemonAnswered);
        if let Some(mut file) = self.transcript {
            file.write_all(bytes)
                .map_err(RunError::io(KEEP_TRANSCRIPT))?;
        }
        self.incoming.push(bytes);
        while let Some(event) = self.incoming.pop()? {
            self.handle(event)?;
        }
        if self.phase == Phase::Running {
            self.tell_early_stop()?;
        }
        if self.phase != Phase::Finished
            && let Some(recorder) = &mut self.recorder
        {
            let refusal = self.sync.has_ranks().then_some(REFUSAL_WITH_RANKS);
            for command in recorder.serve_callers(refusal) {
                self.forward(command)?;
            }
        }
        Ok(())
    }

    /// Passes a live command on to the daemon.
    fn forward(&mut self, mut command: Command) -> Result<(), RunError> {
        if let Command::Request {
            id,
            request: Request::Shell(request),
        } = &mut command
            && let Err(cause) = self.bring_tools(request)
        {
            let reply = Err(Refusal::BadRequest(cause));
            return self.handle(Event::Reply { id: *id, reply });
        }
        self.send(&command)
    }

    /// The daemon is the one to refuse a node that the run does not have.
    fn bring_tools(&self, request: &mut ShellRequest) -> Result<(), String> {
        let software = std::mem::take(&mut request.software);
        let mut nodes = self.plan.nodes.iter();
        let tools = match nodes.find(|node| node.name.eq_ignore_ascii_case(&request.node)) {
            Some(node) if !node.reads_on_demand => Err(format!(
                "{} reads no software from the host, so no program can be brought to it",
                node.name
            )),
            Some(_) if !software.programs.is_empty() => lock(self.storage).add_tools(&software),
            _ => return Ok(()),
        };
        request.shell.tools = match tools {
            Err(cause) if request.needs_programs => return Err(cause),
            tools => tools.ok(),
        };
        Ok(())
    }

    fn handle(&mut self, event: Event) -> Result<(), RunError> {
        self.watchdog.observe(&event);
        if let Event::Out(id, piece) = &event {
            (self.out_copies.add(*id, piece)).map_err(RunError::io(KEEP_OUT))?;
        }
        let early_stop = Cell::new(self.recorder.as_ref().and_then(|it| it.early_stop()));
        let record = &mut |event| match &mut self.recorder {
            Some(recorder) => {
                (recorder.record(event)).map(|()| early_stop.set(recorder.early_stop()))
            }
            None => Ok(()),
        };
        match event {
            Event::Ready => {
                self.phase = Phase::Ready;
                Ok(())
            }
            Event::WarmedUp => {
                self.phase = Phase::WarmedUp;
                Ok(())
            }
            Event::Failed(cause) => Err(RunError::Failed(format!("the rig failed: {cause}"))),
            Event::BadInput(cause) => Err(RunError::BadInput(printable(&cause))),
            Event::FramesOverflowed(at) => Err(RunError::FramesOverflowed(at)),
            Event::OutWanted(id, offset) => {
                let bytes = self.out_copies.read(id, offset);
                self.send(&Command::Out(id, bytes.map_err(RunError::io(KEEP_OUT))?))
            }
            Event::ModulesWanted(id, request) => {
                let reply = self.modules[self.plan.node(id).image].answer(&request);
                self.send(&Command::Modules(id, reply))
            }
            Event::Window(window) => {
                let grant = self.sync.grant(window, record, &early_stop)?;
                self.reach(Milestone::Started);
                self.send(&Command::Grant(grant))
            }
            Event::Finished(_) => {
                self.phase = Phase::Finished;
                lock(self.storage).save(|event| self.sync.pass_on(event, record))?;
                self.sync.pass_on_last(event, record)
            }
            _ => self.sync.pass_on(event, record),
        }
    }

    fn reach(&mut self, milestone: Milestone) {
        if let Some(recorder) = &mut self.recorder {
            recorder.reach(milestone);
        }
    }
}
