//! What the runs of a search share: their boot, and their warm-up if they have one.
//!
//! It is the rig's saved state, the disks as they were then, and all that the daemon had sent. A run
//! from it gives the same bytes as one from the start, for the reason that a pause changes no run.

use std::fs::File;
use std::path::Path;
use std::sync::Mutex;

use vtsim_netmodel::Model;
use vtsim_plan::{Action, NodeAction, NodeId, OnCrash, Plan, Policy, Span, VirtualTime};
use vtsim_protocol::daemon::Datapath;
use vtsim_rig::Builder;
use vtsim_software::{ModuleFolder, stage_nodes};

use crate::error::RunError;
use crate::memory::{QemuMemory, frames_mib, with_more_room};
use crate::options::Options;
use crate::output::{BuildDisplay, Recorder, Summary};
use crate::qemu::{self, MOST_SAVED_MIB, Snapshot};
use crate::run::run_alone;
use crate::scratch::{private_folder, reopen};
use crate::session::{Phase, Session};
use crate::storage::{Storage, lock};
use crate::sync::Synchronizer;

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
        let present: Vec<_> = plan.nodes_with_ids().map(|(id, _)| id).collect();
        let memory = QemuMemory::new(plan, &present, 0, (Datapath::Direct, frames_mib(options)?));
        if memory.total_mib > MOST_SAVED_MIB || !is_indifferent_to_pauses(plan) {
            return Ok(None);
        }
        let builder = Builder::new(options.interrupted.clone(), &BuildDisplay);
        let (parts, work) = (builder.parts()?, private_folder()?);
        let (rig_id, log) = (parts.id()?, work.path().join("rig.log"));
        let staged = stage_nodes(&builder, &parts, plan, work.path())?;
        let storage = Mutex::new(Storage::new(plan, &present, &parts, staged.software)?);
        let transcript = tempfile::tempfile().map_err(RunError::io("make a temporary file"))?;

        let (modules, mut sync) = (staged.modules, Synchronizer::new(None));
        let mut session = Session::new(
            plan,
            options,
            &present,
            modules.clone(),
            &storage,
            &mut sync,
            None,
        );
        session.transcribe_to(&transcript);
        let (launcher, mut qemu) =
            qemu::start(&mut session, &parts, &rig_id, staged.boot_files, work, &log)?;
        if has_common_warm_up(plan) {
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
        let storage = lock(&storage).branch(plan)?;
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
    pub fn run(&self, plan: &Plan, options: &Options) -> Result<Summary, RunError> {
        let mut recorder = Recorder::open(plan, options)?;
        recorder.begin_boot(Some(self.rig_id.clone()));
        let log = recorder.rig_log();
        let ending = self.drive(plan, options, &mut recorder, &log);
        let summary = recorder.close(ending, Vec::new)?;
        if summary.needs_more_room
            && let Some(options) = with_more_room(plan, options)
        {
            return run_alone(plan, &options);
        }
        Ok(summary)
    }

    fn drive<'r>(
        &self,
        plan: &'r Plan,
        options: &'r Options,
        recorder: &mut Recorder<'r>,
        log: &Path,
    ) -> Result<(), RunError> {
        let storage = Mutex::new(self.storage.branch(plan)?);
        let (modules, mut sync) = (self.modules.clone(), Synchronizer::new(None));
        let present = &self.present;
        let mut session = Session::new(
            plan,
            options,
            present,
            modules,
            &storage,
            &mut sync,
            Some(recorder),
        );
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
fn is_indifferent_to_pauses(plan: &Plan) -> bool {
    let mut model = Model::new(&plan.network, 0);
    let mut interfaces = plan.network.interface_ids();
    plan.policy == Policy::Exact
        && plan.simulator.is_none()
        && interfaces.all(|to| model.lookahead(to) > Span::ZERO)
}

/// A disk that tears draws from the run's own seed, even in the warm-up.
fn has_common_warm_up(plan: &Plan) -> bool {
    let tears = |id| {
        plan.node(id)
            .disks
            .iter()
            .any(|disk| disk.on_crash == OnCrash::Tear)
    };
    let mut early = plan
        .events
        .iter()
        .take_while(|event| event.at < plan.seed_from);
    plan.seed_from > VirtualTime::ZERO
        && !early.any(|event| {
            matches!(event.action, Action::Node(id, NodeAction::Restart | NodeAction::Reboot) if tears(id))
        })
}
