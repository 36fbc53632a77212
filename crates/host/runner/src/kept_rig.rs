//! One QEMU for run after run, as each job of a search or a sweep has.
//!
//! A run starts from the last checkpoint of the run before that is also its own past. That has the
//! rig and the disks, and the run's recorder reads all that the daemon had sent until then. The
//! bytes are those of a run from the start, for the reason that a pause changes no run.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Instant;

use tempfile::TempDir;
use vtsim_plan::{Plan, Span, VirtualTime};
use vtsim_protocol::daemon::Boot;
use vtsim_recorder::{Lengths, Record, Recorder};
use vtsim_results::RunError;
use vtsim_rig::Builder;
use vtsim_software::{ModuleFolder, stage_nodes};

use crate::build_display::BuildDisplay;
use crate::checkpoints::Checkpoints;
use crate::coordinator::Coordinator;
use crate::divergence::{Past, divergence, has_common_warm_up, is_indifferent_to_pauses};
use crate::found_with;
use crate::memory::{QemuMemory, frames_mib, with_more_room};
use crate::options::Options;
use crate::qemu::{self, Qemu};
use crate::scratch::private_folder;
use crate::session::{KEEP_TRANSCRIPT, Phase, Session, boot_of};
use crate::storage::{Storage, lock};

const REFUSAL: &str = "a run of a search or a sweep cannot be rewound";

/// It starts its QEMU for the first run, and that ends with the thread which asked for the run.
#[derive(Default)]
pub struct KeptRig {
    rig: Option<Rig>,
    /// The room for frames that an earlier run has needed.
    frames_mib: Option<u64>,
    starts: u64,
}

/// The checkpoints that a run leaves for the next.
#[derive(Clone, Copy, PartialEq)]
pub enum Keep {
    /// Those at time 0 and at the end of the warm-up.
    WarmUp,
    /// Also some along its way, since the next may differ only in its later events.
    Throughout,
}

struct Rig {
    qemu: Qemu,
    id: String,
    /// These two are what it has booted with.
    boot: Boot,
    memory: QemuMemory,
    modules: Vec<ModuleFolder>,
    storage: Mutex<Storage>,
    files: Files,
    checkpoints: Checkpoints,
    /// The plan of its last run, and what that run has shown.
    plan: Plan,
    past: Past,
    shared_time: VirtualTime,
    /// Whether that plan's runs can share more than their boot.
    is_indifferent: bool,
}

/// What the rig has sent, from its boot on.
struct Files {
    transcript: PathBuf,
    console: PathBuf,
    lengths: Lengths,
    _folder: TempDir,
}

impl KeptRig {
    /// How often it has started a QEMU, and so read the nodes' software.
    pub fn starts(&self) -> u64 {
        self.starts
    }

    /// The time of the checkpoint from which its last run started.
    pub fn shared_time(&self) -> VirtualTime {
        self.rig
            .as_ref()
            .map_or(VirtualTime::ZERO, |rig| rig.shared_time)
    }

    /// Ends its QEMU.
    pub fn stop(&mut self) {
        self.rig = None;
    }

    /// As [`run_alone`](crate::run_alone), on the exact rig. All its runs must have the same options
    /// for their recording, but for the folder.
    pub fn run(&mut self, plan: &Plan, options: &Options, keep: Keep) -> Result<Record, RunError> {
        let mut options = options.clone();
        // Any other run may depend on the rig's size, and must not depend on the runs before it.
        options.frames_mib = (self.frames_mib).filter(|_| is_indifferent_to_pauses(&plan.scenario));
        loop {
            let record = self.try_run(plan, &options, keep)?;
            match with_more_room(plan, &options, &record) {
                Some(larger) => (self.frames_mib, options) = (larger.frames_mib, larger),
                None => return Ok(record),
            }
        }
    }

    fn try_run(&mut self, plan: &Plan, options: &Options, keep: Keep) -> Result<Record, RunError> {
        let recorder = Recorder::open(plan, &options.recording, options.machine.used())?;
        let log = recorder.rig_log();
        let mut coordinator = Coordinator::new(None, Some(recorder));
        let ending = self.drive(plan, options, keep, &mut coordinator, &log);
        if !matches!(ending, Ok(()) | Err(RunError::Interrupted)) {
            self.stop();
        }
        // A signal to the whole process group makes vtctl's children seem to have failed.
        let ending = ending.map_err(|error| match options.is_interrupted() {
            true => RunError::Interrupted,
            false => error,
        });
        coordinator.close(ending, || found_with::warning(&plan.scenario, options))
    }

    fn drive<'a>(
        &mut self,
        plan: &'a Plan,
        options: &'a Options,
        keep: Keep,
        coordinator: &mut Coordinator<'a>,
        log: &Path,
    ) -> Result<(), RunError> {
        if let Some(simulator) = &plan.scenario.simulator {
            coordinator.start_simulator(plan, options, simulator)?;
        }
        let needs = needs_of(plan, options)?;
        let earlier = self.rig.take().filter(|rig| rig.suits(plan, &needs));
        let earlier = earlier.and_then(|mut rig| rig.qemu.await_call().then_some(rig));
        let rig = match earlier {
            Some(rig) => self.rig.insert(rig),
            None => {
                self.starts += 1;
                self.rig.insert(Rig::start(plan, options, needs, log)?)
            }
        };
        if let Some(recorder) = &mut coordinator.recorder {
            recorder.begin_boot(Some(rig.id.clone()));
        }
        let ending = rig.run(plan, options, keep, coordinator);
        let copied = fs::copy(&rig.files.console, log).map_err(RunError::writing(log));
        ending.and(copied)?;
        coordinator.end()
    }
}

fn needs_of(plan: &Plan, options: &Options) -> Result<(Boot, QemuMemory), RunError> {
    let (present, datapath) = (plan.node_ids(), options.machine.datapath);
    Ok((
        boot_of(plan, options, &present, false),
        QemuMemory::new(plan, &present, 0, (datapath, frames_mib(options)?)),
    ))
}

impl Files {
    fn new() -> Result<Self, RunError> {
        let folder = private_folder()?;
        let [transcript, console] = ["transcript", "console"].map(|it| folder.path().join(it));
        let mut lengths = Lengths::default();
        for path in [&transcript, &console] {
            File::create(path).map_err(RunError::io(KEEP_TRANSCRIPT))?;
            lengths.watch(path);
        }
        Ok(Self {
            transcript,
            console,
            lengths,
            _folder: folder,
        })
    }

    fn open_transcript(&self) -> Result<File, RunError> {
        let file = File::options()
            .read(true)
            .append(true)
            .open(&self.transcript);
        file.map_err(RunError::io(KEEP_TRANSCRIPT))
    }
}

impl Rig {
    /// Brings a rig to time 0. If that fails, its console is left in `log`.
    fn start(
        plan: &Plan,
        options: &Options,
        (boot, memory): (Boot, QemuMemory),
        log: &Path,
    ) -> Result<Self, RunError> {
        let builder = Builder::new(options.interrupted.clone(), &BuildDisplay);
        let (parts, work, present) = (builder.parts()?, private_folder()?, plan.node_ids());
        let (id, mut files) = (parts.id()?, Files::new()?);
        let staged = stage_nodes(&builder, &parts, plan, work.path())?;
        let storage = Storage::new(&plan.scenario, &present, &parts, staged.software)?;
        let (storage, mut modules) = (Mutex::new(storage), staged.modules);

        let mut nobody = Coordinator::new(None, None);
        let mut session =
            Session::new(plan, options, &present, &mut modules, &storage, &mut nobody);
        session.transcribe_to(files.open_transcript()?);
        let started = qemu::start(
            &mut session,
            &parts,
            &id,
            staged.boot_files,
            work,
            &files.console,
        );
        let mut qemu = started.inspect_err(|_| drop(fs::copy(&files.console, log)))?;
        let mut checkpoints = Checkpoints::new()?;
        checkpoints.pin(
            &mut (&mut qemu, &mut (&mut *lock(&storage), &mut files.lengths)),
            VirtualTime::ZERO,
        )?;
        Ok(Self {
            qemu,
            id,
            boot,
            memory,
            modules,
            storage,
            files,
            checkpoints,
            plan: plan.clone(),
            past: Past::default(),
            shared_time: VirtualTime::ZERO,
            is_indifferent: false,
        })
    }

    fn suits(&self, plan: &Plan, (boot, memory): &(Boot, QemuMemory)) -> bool {
        let (old, new) = (&self.plan.scenario, &plan.scenario);
        (&self.boot, &self.memory) == (boot, memory)
            && (&old.images, &old.groups) == (&new.images, &new.groups)
    }

    /// Goes back to the last checkpoint that a run of `plan` would have come to. Returns the time
    /// from which the daemon is to get that plan's events, unless it has yet to get a job.
    fn go_back(&mut self, plan: &Plan) -> Result<Option<VirtualTime>, RunError> {
        let (old, new) = (&self.plan.scenario, &plan.scenario);
        let parting = match self.is_indifferent && self.plan.containers == plan.containers {
            true => divergence(old, &self.past, new),
            false => VirtualTime::ZERO,
        };
        // The daemon waits at the end of the warm-up before it has done what is due then.
        let first_unseen = |time, is_pinned: bool| time + Span::from_nanos(u64::from(!is_pinned));
        let kept = &self.checkpoints.kept()[1..];
        let place = kept.partition_point(|it| first_unseen(it.time, it.is_pinned) <= parting);

        let mut storage = lock(&self.storage);
        let mut rest = (&mut *storage, &mut self.files.lengths);
        let checkpoint = (self.checkpoints).rewind(&mut (&mut self.qemu, &mut rest), place)?;
        if checkpoint.is_pinned {
            storage.configure(new);
        }
        if place == 0 {
            self.is_indifferent = is_indifferent_to_pauses(new);
        }
        self.shared_time = checkpoint.time;
        (self.plan, self.past) = (plan.clone(), Past::default());
        Ok((place > 0).then(|| first_unseen(checkpoint.time, checkpoint.is_pinned)))
    }

    fn run<'a>(
        &mut self,
        plan: &'a Plan,
        options: &'a Options,
        keep: Keep,
        coordinator: &mut Coordinator<'a>,
    ) -> Result<(), RunError> {
        let (from, present) = (self.go_back(plan)?, plan.node_ids());
        let (modules, storage) = (&mut self.modules, &self.storage);
        let mut session = Session::new(plan, options, &present, modules, storage, coordinator);
        let transcript = self.files.open_transcript()?;
        session.catch_up(&transcript)?;
        session.transcribe_to(transcript);
        let mut awaits_branch = false;
        match from {
            Some(from) => session.branch(from)?,
            None => {
                awaits_branch = self.is_indifferent && has_common_warm_up(&plan.scenario);
                session.start(awaits_branch)?;
            }
        }
        let mut carry = || {
            while session.phase() != Phase::Finished {
                session.serve_callers_without_checkpoints(REFUSAL)?;
                let began = Instant::now();
                self.qemu.exchange(&mut session)?;
                self.checkpoints.add_work(began.elapsed());
                if !session.is_quiet() {
                    continue;
                }
                let (time, mut storage) = (self.qemu.furthest(), lock(storage));
                let mut rest = (&mut *storage, &mut self.files.lengths);
                let is_short = self.qemu.is_short_of_memory();
                let parts = &mut (&mut self.qemu, &mut rest);
                if is_short {
                    self.checkpoints.give_up_room(parts)?;
                }
                if session.phase() == Phase::WarmedUp {
                    awaits_branch = false;
                    self.checkpoints.pin(parts, plan.scenario.seed_from)?;
                    session.branch(plan.scenario.seed_from)?;
                } else if keep == Keep::Throughout && self.is_indifferent && !awaits_branch {
                    self.checkpoints.tend(parts, time)?;
                }
            }
            Ok(())
        };
        let ending = carry();
        self.past = session.into_past();
        ending
    }
}
