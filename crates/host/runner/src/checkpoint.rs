//! What the runs of a search share: their boot, and their warm-up if they have one.
//!
//! It is the rig's saved state, the disks as they were then, and all that the daemon had sent. A run
//! from it gives the same bytes as one from the start, for the reason that a pause changes no run.

use std::fs::File;
use std::path::Path;
use std::sync::Mutex;

use vtsim_netmodel::Model;
use vtsim_plan::{Action, NodeAction, NodeId, OnCrash, Plan, Policy, Scenario, Span, VirtualTime};
use vtsim_protocol::daemon::Datapath;
use vtsim_rig::Builder;
use vtsim_software::{ModuleFolder, stage_nodes};

use crate::build_display::BuildDisplay;
use crate::coordinator::Coordinator;
use crate::memory::{QemuMemory, frames_mib, with_more_room};
use crate::options::Options;
use crate::qemu::{self, MAX_SAVED_MIB, Snapshot};
use crate::run::run_alone;
use crate::scratch::{private_folder, reopen};
use crate::session::{Phase, Session};
use crate::storage::{Storage, lock};
use vtsim_recorder::{Record, Recorder};
use vtsim_results::RunError;

pub struct Checkpoint<'a> {
    rig_id: String,
    present: Vec<NodeId>,
    modules: Vec<ModuleFolder>,
    storage: Storage<'a>,
    snapshot: Snapshot,
    transcript: File,
}

impl<'a> Checkpoint<'a> {
    /// Runs what every seed of `plan` has in common, on the exact rig. It returns None if the runs
    /// can share nothing, or if the run ends in its warm-up. The options' folder is not used.
    pub fn make(plan: &'a Plan, options: &'a Options) -> Result<Option<Self>, RunError> {
        let (scenario, present) = (&plan.scenario, plan.node_ids());
        let memory = QemuMemory::new(plan, &present, 0, (Datapath::Direct, frames_mib(options)?));
        if memory.total_mib > MAX_SAVED_MIB || !is_indifferent_to_pauses(scenario) {
            return Ok(None);
        }
        let builder = Builder::new(options.interrupted.clone(), &BuildDisplay);
        let (parts, work) = (builder.parts()?, private_folder()?);
        let (rig_id, log) = (parts.id()?, work.path().join("rig.log"));
        let staged = stage_nodes(&builder, &parts, plan, work.path())?;
        let storage = Mutex::new(Storage::new(scenario, &present, &parts, staged.software)?);
        let transcript = tempfile::tempfile().map_err(RunError::io("make a temporary file"))?;

        let (modules, mut coordinator) = (staged.modules, Coordinator::new(None, None));
        let mut session = Session::new(
            plan,
            options,
            &present,
            modules.clone(),
            &storage,
            &mut coordinator,
        );
        session.transcribe_to(&transcript);
        let (launcher, mut qemu) =
            qemu::start(&mut session, &parts, &rig_id, staged.boot_files, work, &log)?;
        if has_common_warm_up(scenario) {
            session.start()?;
            match qemu.run(&mut session) {
                Err(RunError::FramesOverflowed(_)) => return Ok(None),
                ending => ending?,
            }
        }
        if session.phase() == Phase::Finished {
            return Ok(None);
        }
        let snapshot = Snapshot::take(&mut session, launcher, qemu, &log)?;
        let storage = lock(&storage).branch(scenario)?;
        Ok(Some(Self {
            rig_id,
            present,
            modules,
            storage,
            snapshot,
            transcript,
        }))
    }

    /// As [`run_alone`]. The plan may differ from the checkpoint's in its seed, and in its
    /// events from `seed_from` on.
    pub fn run(&self, plan: &Plan, options: &Options) -> Result<Record, RunError> {
        let mut recorder = Recorder::open(plan, &options.recording, options.machine.used())?;
        recorder.begin_boot(Some(self.rig_id.clone()));
        let log = recorder.rig_log();
        let mut coordinator = Coordinator::new(None, Some(recorder));
        let ending = self.drive(plan, options, &mut coordinator, &log);
        let record = coordinator.close(ending, || None)?;
        match with_more_room(plan, options, &record) {
            Some(options) => run_alone(plan, &options),
            None => Ok(record),
        }
    }

    fn drive<'r>(
        &self,
        plan: &'r Plan,
        options: &'r Options,
        coordinator: &mut Coordinator<'r>,
        log: &Path,
    ) -> Result<(), RunError> {
        let storage = Mutex::new(self.storage.branch(&plan.scenario)?);
        let (modules, present) = (self.modules.clone(), &self.present);
        let mut session = Session::new(plan, options, present, modules, &storage, coordinator);
        let transcript = reopen(&self.transcript);
        session.replay(transcript.map_err(RunError::io("read the warm-up's output"))?)?;
        let mut qemu = self.snapshot.restore(&session, private_folder()?, log)?;
        match session.phase() {
            Phase::WarmedUp => session.branch()?,
            _ => session.start()?,
        }
        qemu.run(&mut session)
    }
}

/// Otherwise the ends of turns shape the run, or another simulator has part of its state.
fn is_indifferent_to_pauses(scenario: &Scenario) -> bool {
    let mut model = Model::new(&scenario.network, 0);
    let mut interfaces = scenario.network.interface_ids();
    scenario.policy == Policy::Exact
        && scenario.simulator.is_none()
        && interfaces.all(|to| model.lookahead(to) > Span::ZERO)
}

/// A disk that tears draws from the run's own seed, even in the warm-up.
fn has_common_warm_up(scenario: &Scenario) -> bool {
    let tears = |id| {
        scenario
            .node(id)
            .disks
            .iter()
            .any(|disk| disk.on_crash == OnCrash::Tear)
    };
    let mut early = scenario
        .events
        .iter()
        .take_while(|event| event.at < scenario.seed_from);
    scenario.seed_from > VirtualTime::ZERO
        && !early.any(|event| {
            matches!(event.action, Action::Node(id, NodeAction::Restart | NodeAction::Reboot) if tears(id))
        })
}
