//! The conversation with one rig's daemon, from the boot to its last event.
//!
//! A session does not move bytes itself. Its driver, `qemu` or `dom0`, gives [`Session::receive`]
//! what the daemon sent, and carries [`Session::outgoing`] to the daemon.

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

use crate::coordinator::Coordinator;
use crate::options::Options;
use crate::out_copies::OutCopies;
use crate::storage::{Storage, lock};
use crate::watchdog::Watchdog;
use vtsim_recorder::Milestone;
use vtsim_results::RigKind;
use vtsim_results::RunError;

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

/// `'s` is the life of the storage and the coordinator, which are still needed to end the run.
pub struct Session<'s, 'a> {
    pub plan: &'a Plan,
    pub options: &'a Options,
    /// The nodes on this rig.
    pub present: &'s [NodeId],
    /// For each of the plan's images.
    modules: Vec<ModuleFolder>,
    /// On a Xen host, another thread serves it.
    pub storage: &'s Mutex<Storage<'a>>,
    coordinator: &'s mut Coordinator<'a>,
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
        coordinator: &'s mut Coordinator<'a>,
    ) -> Self {
        Self {
            plan,
            options,
            present,
            modules,
            storage,
            coordinator,
            phase: Phase::Booting,
            watchdog: Watchdog::default(),
            incoming: Decoder::default(),
            outgoing: Vec::new(),
            transcript: None,
            out_copies: OutCopies::default(),
            stop: plan.scenario.stop,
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
        self.stop = self.plan.scenario.stop;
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
        self.coordinator.reach(Milestone::ImagesPacked);
        let boot = Boot {
            guests: self.plan.guests.clone(),
            interfaces: self.plan.scenario.network.interface_table(),
            arp: self.plan.scenario.arp,
            keeps_virtual_time: self.plan.keeps_virtual_time(),
            files,
            storage_socket,
            present: self.present.to_vec(),
            exports_frames: self.coordinator.exports_frames(),
            cpus_share_a_clock: self.options.machine.kind == RigKind::Exact,
            datapath: self.options.machine.datapath,
        };
        self.send(&Command::Boot(boot.into()))
    }

    /// Asks the daemon to run the plan. The phase must be [`Phase::Ready`].
    pub fn start(&mut self) -> Result<(), RunError> {
        let (plan, scenario) = (self.plan, &self.plan.scenario);
        let job = Job {
            nodes: scenario.nodes.clone(),
            containers: plan.containers.clone(),
            network: scenario.network.clone(),
            hosts: scenario.hosts.clone(),
            groups: scenario.group_names(),
            events: scenario.events.clone(),
            seed: scenario.seed,
            seed_from: scenario.seed_from,
            stop: scenario.stop,
            start_date: self.coordinator.start_date().unwrap_or(scenario.start_date),
            // Xen's own schedulers have no policy.
            policy: if plan.scheduler == Scheduler::Nsx {
                scenario.policy
            } else {
                Policy::Exact
            },
            tick: scenario.tick,
            pause_at: self
                .options
                .recording
                .pause_at
                .unwrap_or(VirtualTime::NEVER),
            awaits_branch: self.transcript.is_some(),
            capturing: self.options.recording.capturing.clone(),
            watches_tcp: self.options.recording.log_tcp,
            sync_mode: self.coordinator.mode(),
        };
        self.phase = Phase::Running;
        // Ranks start together, at the end of their first window.
        if !self.coordinator.has_ranks() {
            self.coordinator.reach(Milestone::Started);
        }
        self.send(&Command::Start(job.into()))
    }

    /// Gives the daemon this plan's seed and later events. The phase must be [`Phase::WarmedUp`].
    pub fn branch(&mut self) -> Result<(), RunError> {
        let mut events = self.plan.scenario.events.clone();
        events.retain(|event| event.at >= self.plan.scenario.seed_from);
        self.phase = Phase::Running;
        self.coordinator.reach(Milestone::Started);
        let seed = self.plan.scenario.seed;
        self.tell_early_stop()?;
        self.send(&Command::Branch { seed, events })
    }

    fn tell_early_stop(&mut self) -> Result<(), RunError> {
        match self
            .coordinator
            .early_stop()
            .filter(|&stop| stop < self.stop)
        {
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
        self.coordinator.reach(Milestone::DaemonAnswered);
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
        if self.phase != Phase::Finished {
            for command in self.coordinator.live_commands() {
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
        let mut nodes = self.plan.guests.iter();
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
                let reply = self.modules[self.plan.scenario.group_of(id).image].answer(&request);
                self.send(&Command::Modules(id, reply))
            }
            Event::Window(window) => {
                let grant = self.coordinator.grant(window)?;
                self.coordinator.reach(Milestone::Started);
                self.send(&Command::Grant(grant))
            }
            Event::Finished(_) => {
                self.phase = Phase::Finished;
                lock(self.storage).save(|event| self.coordinator.pass_on(event))?;
                self.coordinator.pass_on_last(event)
            }
            _ => self.coordinator.pass_on(event),
        }
    }
}
