//! The conversation with one rig's daemon, from the boot to its last event.
//!
//! A session does not move bytes itself. Its driver, `qemu` or `dom0`, gives [`Session::receive`]
//! what the daemon sent, and carries [`Session::outgoing`] to the daemon.

use std::collections::BTreeMap;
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
use vtsim_protocol::out::OutPiece;
use vtsim_rig::logs::printable;
use vtsim_software::ModuleFolder;
use vtsim_undo::{Held, Number, Rewind};

use crate::coordinator::Coordinator;
use crate::divergence::Past;
use crate::journal::Journal;
use crate::options::Options;
use crate::out_copies::OutCopies;
use crate::storage::{Storage, lock};
use crate::watchdog::Watchdog;
use vtsim_recorder::Milestone;
use vtsim_results::RigKind;
use vtsim_results::RunError;

pub const KEEP_TRANSCRIPT: &str = "keep the run's output in TMPDIR";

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

#[derive(Clone, Copy)]
pub struct RewindRequest {
    pub id: u64,
    pub to: VirtualTime,
}

/// Where the conversation stands. A checkpoint has a copy.
#[derive(Clone, Copy)]
struct Standing {
    phase: Phase,
    /// The stop that the daemon knows of.
    stop: VirtualTime,
    /// Whether the nodes have come to time 0 with their job.
    has_joined: bool,
    /// Whether one has begun to send its last /out, of which no copy is kept.
    is_ending: bool,
}

/// `'s` is the life of the storage and the coordinator, which are still needed to end the run.
pub struct Session<'s, 'a> {
    pub plan: &'a Plan,
    pub options: &'a Options,
    /// The nodes on this rig.
    pub present: &'s [NodeId],
    /// For each of the plan's images.
    modules: &'s mut [ModuleFolder],
    /// On a Xen host, another thread serves it.
    pub storage: &'s Mutex<Storage>,
    coordinator: &'s mut Coordinator<'a>,
    standing: Standing,
    watchdog: Watchdog,
    incoming: Decoder,
    outgoing: Vec<u8>,
    /// If there is one, it gets all that the daemon sends.
    transcript: Option<File>,
    /// None once a live command has reached the daemon, so that the run is more than its plan.
    past: Option<Past>,
    out_copies: OutCopies,
    journal: Journal,
    /// Each with how many of the journal's entries the daemon had carried out.
    checkpoints: BTreeMap<Number, (Standing, usize)>,
    /// The id of the request for a rewind that is going on.
    rewind_id: Option<u64>,
}

/// It has no files yet.
pub fn boot_of(plan: &Plan, options: &Options, present: &[NodeId], has_ranks: bool) -> Boot {
    Boot {
        guests: plan.guests.clone(),
        interfaces: plan.scenario.network.interface_table(),
        arp: plan.scenario.arp,
        keeps_virtual_time: plan.keeps_virtual_time(),
        files: Vec::new(),
        storage_socket: None,
        present: present.to_vec(),
        exports_frames: has_ranks || plan.scenario.simulator.is_some(),
        cpus_share_a_clock: options.machine.kind == RigKind::Exact,
        datapath: options.machine.datapath,
    }
}

impl<'s, 'a> Session<'s, 'a> {
    pub fn new(
        plan: &'a Plan,
        options: &'a Options,
        present: &'s [NodeId],
        modules: &'s mut [ModuleFolder],
        storage: &'s Mutex<Storage>,
        coordinator: &'s mut Coordinator<'a>,
    ) -> Self {
        Self {
            plan,
            options,
            present,
            modules,
            storage,
            coordinator,
            standing: Standing {
                phase: Phase::Booting,
                stop: plan.scenario.stop,
                has_joined: false,
                is_ending: false,
            },
            watchdog: Watchdog::default(),
            incoming: Decoder::default(),
            outgoing: Vec::new(),
            transcript: None,
            past: Some(Past::default()),
            out_copies: OutCopies::default(),
            journal: Journal::default(),
            checkpoints: BTreeMap::new(),
            rewind_id: None,
        }
    }

    /// For a session whose rig others will go on from.
    pub fn transcribe_to(&mut self, file: File) {
        self.transcript = Some(file);
    }

    /// Brings this session to where the one that wrote `transcript` was at its end.
    pub fn catch_up(&mut self, mut transcript: impl Read) -> Result<(), RunError> {
        self.coordinator.reach(Milestone::ImagesPacked);
        self.coordinator.reach(Milestone::DaemonAnswered);
        let mut buffer = vec![0; 1 << 16];
        while let count @ 1.. =
            (transcript.read(&mut buffer)).map_err(RunError::io(KEEP_TRANSCRIPT))?
        {
            self.incoming.push(&buffer[..count]);
            while let Some(event) = self.incoming.pop()? {
                // The daemon has had its answers.
                if !matches!(event, Event::OutWanted(..) | Event::ModulesWanted(..)) {
                    self.handle(event)?;
                }
            }
        }
        Ok(())
    }

    pub fn has_ranks(&self) -> bool {
        self.coordinator.has_ranks()
    }

    pub fn into_past(self) -> Past {
        self.past.unwrap_or_default()
    }

    pub fn phase(&self) -> Phase {
        self.standing.phase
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
            files,
            storage_socket,
            ..boot_of(self.plan, self.options, self.present, self.has_ranks())
        };
        self.send(&Command::Boot(boot.into()))
    }

    /// Asks the daemon to run the plan. The phase must be [`Phase::Ready`]. If it `awaits_branch`,
    /// the run goes only to the end of its warm-up.
    pub fn start(&mut self, awaits_branch: bool) -> Result<(), RunError> {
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
            awaits_branch,
            capturing: self.options.recording.capturing.clone(),
            watches_tcp: self.options.recording.log_tcp,
            sync_mode: self.coordinator.mode(),
        };
        self.standing.phase = Phase::Running;
        // Ranks start together, at the end of their first window.
        if !self.coordinator.has_ranks() {
            self.coordinator.reach(Milestone::Started);
        }
        self.send(&Command::Start(job.into()))
    }

    /// Gives the daemon this plan's seed and its events `from` a time on. That must be the end of
    /// the warm-up if the phase is [`Phase::WarmedUp`], and else ahead of every clock.
    pub fn branch(&mut self, from: VirtualTime) -> Result<(), RunError> {
        let mut events = self.plan.scenario.events.clone();
        events.retain(|event| event.at >= from);
        self.standing.phase = Phase::Running;
        self.coordinator.reach(Milestone::Started);
        let seed = self.plan.scenario.seed;
        self.send(&Command::Branch { from, seed, events })?;
        self.tell_early_stop()
    }

    fn tell_early_stop(&mut self) -> Result<(), RunError> {
        match self
            .coordinator
            .early_stop()
            .filter(|&stop| stop < self.standing.stop)
        {
            Some(stop) => {
                self.standing.stop = stop;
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

    /// Handles the events that these bytes complete.
    pub fn receive(&mut self, bytes: &[u8]) -> Result<(), RunError> {
        self.coordinator.reach(Milestone::DaemonAnswered);
        if let Some(file) = &mut self.transcript {
            file.write_all(bytes)
                .map_err(RunError::io(KEEP_TRANSCRIPT))?;
        }
        self.incoming.push(bytes);
        while let Some(event) = self.incoming.pop()? {
            self.handle(event)?;
        }
        if self.standing.phase == Phase::Running {
            self.tell_early_stop()?;
        }
        Ok(())
    }

    /// Passes on the live requests that are waiting. One for a rewind is returned instead.
    pub fn serve_callers(&mut self) -> Result<Option<RewindRequest>, RunError> {
        let mut rewind = None;
        for (id, request) in self.coordinator.live_requests() {
            match request {
                Request::Rewind(to) => rewind = Some(RewindRequest { id, to }),
                request => self.forward(id, request)?,
            }
        }
        Ok(rewind)
    }

    /// The same, but a rewind is refused for this `cause`.
    pub fn serve_callers_without_checkpoints(&mut self, cause: &str) -> Result<(), RunError> {
        let rewind = self.serve_callers()?;
        rewind.map_or(Ok(()), |rewind| self.refuse(rewind.id, cause.into()))
    }

    pub fn refuse(&mut self, id: u64, cause: String) -> Result<(), RunError> {
        let reply = Err(Refusal::BadRequest(cause));
        self.coordinator.pass_on(Event::Reply { id, reply })
    }

    fn forward(&mut self, id: u64, mut request: Request) -> Result<(), RunError> {
        if let Request::Shell(shell) = &mut request
            && let Err(cause) = self.bring_tools(shell)
        {
            return self.refuse(id, cause);
        }
        self.past = None;
        self.journal.note_sent(id, &request);
        self.send(&Command::Request { id, request })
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
        if let Some(past) = &mut self.past {
            past.observe(&event, &self.plan.scenario);
        }
        match &event {
            Event::Out(id, piece) => {
                self.standing.is_ending |= matches!(piece, OutPiece::Begin { is_last: true, .. });
                self.out_copies.add(*id, piece)?;
            }
            Event::Reply { id, .. } => {
                self.journal.note_answered(*id);
                self.rewind_id.take_if(|rewind| rewind == id);
            }
            _ => {}
        }
        match event {
            Event::Ready => {
                self.standing.phase = Phase::Ready;
                Ok(())
            }
            Event::WarmedUp => {
                self.standing.phase = Phase::WarmedUp;
                Ok(())
            }
            Event::Joined => {
                self.standing.has_joined = true;
                Ok(())
            }
            Event::CarriedOut { id, at } => {
                self.journal.note_carried_out(id, at);
                Ok(())
            }
            Event::Failed(cause) => Err(RunError::Failed(format!("the rig failed: {cause}"))),
            Event::BadInput(cause) => Err(RunError::BadInput(printable(&cause))),
            Event::FramesOverflowed(at) => Err(RunError::FramesOverflowed(at)),
            Event::OutWanted(id, offset) => {
                let bytes = self.out_copies.read(id, offset)?;
                self.send(&Command::Out(id, bytes))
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
                self.standing.phase = Phase::Finished;
                lock(self.storage)
                    .save(&self.plan.scenario, |event| self.coordinator.pass_on(event))?;
                self.coordinator.pass_on_last(event)
            }
            _ => self.coordinator.pass_on(event),
        }
    }
}

/// Going back in a live run.
impl Session<'_, '_> {
    /// Whether the rig and the session have nothing halfway between them.
    pub fn is_quiet(&self) -> bool {
        self.incoming.is_empty()
            && self.outgoing.is_empty()
            && self.journal.is_settled()
            && self.rewind_id.is_none()
            && !self.standing.is_ending
            && self.standing.phase != Phase::Finished
    }

    /// Whether the nodes have come to time 0 with their job, and no live command has changed them.
    pub fn is_untouched_since_joining(&self) -> bool {
        self.standing.has_joined && self.journal.is_empty()
    }

    /// Has the daemon go on from the checkpoint that it is back at, as the run did, to the time
    /// that is asked for.
    pub fn replay(&mut self, number: Number, request: RewindRequest) -> Result<(), RunError> {
        let RewindRequest { id, to: until } = request;
        self.journal.cut_at(until);
        lock(self.storage).keep_tools(self.journal.tools());
        self.coordinator.begin_rewind(id, until);
        self.rewind_id = Some(id);
        if self.standing.phase == Phase::Ready {
            self.start(false)?;
        }
        let (_, done) = self.checkpoints[&number];
        let requests = self.journal.entries()[done..].to_vec();
        self.send(&Command::Replay {
            id,
            requests,
            until,
        })
    }
}

/// A checkpoint has the disks and the recorder too. The session must be [quiet](Session::is_quiet).
impl Rewind for Session<'_, '_> {
    type Error = RunError;

    fn checkpoint(&mut self, number: Number) -> Result<(), RunError> {
        let done = self.journal.entries().len();
        self.checkpoints.insert(number, (self.standing, done));
        self.out_copies.checkpoint(number);
        lock(self.storage).checkpoint(number)?;
        let recorder = self.coordinator.recorder.as_mut();
        recorder.map_or(Ok(()), |recorder| recorder.checkpoint(number))
    }

    fn rewind(&mut self, number: Number) -> Result<(), RunError> {
        self.checkpoints.split_off(&(number + 1));
        (self.standing, _) = self.checkpoints[&number];
        (self.incoming, self.outgoing) = Default::default();
        lock(self.storage).rewind(number)?;
        let changed = self.out_copies.rewind(number);
        if let Some(recorder) = &mut self.coordinator.recorder {
            recorder.rewind(number)?;
            for id in changed {
                recorder.clear_out(id)?;
                let record = |piece| recorder.record(Event::Out(id, piece));
                self.out_copies.for_each_piece(id, record)?;
            }
        }
        Ok(())
    }

    fn forget(&mut self, number: Number) -> Result<(), RunError> {
        self.checkpoints.remove(&number);
        self.out_copies.forget(number);
        lock(self.storage).forget(number)?;
        let recorder = self.coordinator.recorder.as_mut();
        recorder.map_or(Ok(()), |recorder| recorder.forget(number))
    }

    fn held(&self) -> Held {
        let of_recorder = self.coordinator.recorder.as_ref().map(Rewind::held);
        self.out_copies.held() + lock(self.storage).held() + of_recorder.unwrap_or_default()
    }
}
