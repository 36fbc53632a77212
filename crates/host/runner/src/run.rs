//! One run from start to end: builds the parts, starts the rig, and closes the folder.

use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::Ordering;

use tempfile::NamedTempFile;
use vtsim_plan::{NodeId, Plan};
use vtsim_rig::{Builder, temporary_prefix};
use vtsim_software::{Staged, stage_nodes};

use crate::build_display::BuildDisplay;
use crate::coordinator::{Coordinator, Placement, Rigs};
use crate::dom0::Dom0;
use crate::options::Options;
use crate::scratch::private_folder;
use crate::session::Session;
use crate::storage::Storage;
use crate::{found_with, live, memory, qemu};
use vtsim_recorder::{Record, Recorder, tell};
use vtsim_results::RigKind;
use vtsim_results::RunError;

/// Where the rig runs.
enum Platform {
    Qemu,
    /// The Xen of this machine, whose daemon is already running.
    Host(Dom0),
}

/// What this process is to run.
struct Run<'a> {
    plan: &'a Plan,
    options: &'a Options,
    /// This process's place among several ranks, if `mpirun` started it.
    placement: Option<Placement>,
    /// The nodes on this process's rig.
    present: Vec<NodeId>,
}

/// An error means that the folder has no summary. A rig that fails gives a summary whose outcome
/// is an error. Under `mpirun` only rank 0 has a folder, and so a summary.
pub fn run(plan: &Plan, options: &Options) -> Result<Option<Record>, RunError> {
    let Some(placement) = Placement::under_mpirun(plan)? else {
        memory::check_rigs(plan, options.machine, &[plan.node_ids()])?;
        return run_alone(plan, options).map(Some);
    };
    let (rank, present) = (placement.own, placement.own_nodes(plan));
    memory::check_rigs(plan, options.machine, std::slice::from_ref(&present))?;
    let run = Run {
        plan,
        options,
        placement: Some(placement),
        present,
    };
    if rank == 0 {
        return run.with_folder().map(Some);
    }
    let log = NamedTempFile::with_prefix(temporary_prefix());
    let log = log.map_err(RunError::io("make a temporary file"))?;
    match run.drive(&mut Coordinator::new(options.pace, None), log.path()) {
        Ok(()) => Ok(None),
        Err(RunError::Failed(cause)) => Err(RunError::Failed(format!("rank {rank}: {cause}"))),
        Err(other) => Err(other),
    }
}

/// As [`run`], on one rig even under `mpirun`. If its frames fill the rig, it starts again in a larger one.
pub fn run_alone(plan: &Plan, options: &Options) -> Result<Record, RunError> {
    let run = Run {
        plan,
        options,
        placement: None,
        present: plan.node_ids(),
    };
    let record = run.with_folder()?;
    if let Some(options) = memory::with_more_room(plan, options, &record) {
        if !options.recording.quiet {
            tell("vtctl: the frames in flight need more memory; starting again in a larger rig");
        }
        return run_alone(plan, &options);
    }
    Ok(record)
}

impl<'a> Run<'a> {
    fn with_folder(&self) -> Result<Record, RunError> {
        let mut recorder = Recorder::open(
            self.plan,
            &self.options.recording,
            self.options.machine.used(),
        )?;
        if self.placement.is_some() {
            recorder.expect_several_ranks();
        }
        let log = recorder.rig_log();
        let mut coordinator = Coordinator::new(self.options.pace, Some(recorder));
        let ending = self.drive(&mut coordinator, &log);
        coordinator.close(ending.map_err(|error| self.true_cause(error)), || {
            found_with::warning(&self.plan.scenario, self.options)
        })
    }

    /// A signal to the whole process group also ends vtctl's children, which then seem to have
    /// failed. And `mpirun` tells of a dead rank by interrupting the others.
    fn true_cause(&self, error: RunError) -> RunError {
        if !self.options.is_interrupted() && !matches!(error, RunError::Interrupted) {
            return error;
        }
        let is_by_user = self.options.interrupted_by_user.load(Ordering::Relaxed);
        if self.placement.is_some() && !is_by_user {
            return RunError::Failed(
                "mpirun ended the run: a rank has died, or mpirun was told to".into(),
            );
        }
        RunError::Interrupted
    }

    /// QEMU writes the rig's console to `rig_log`.
    fn drive(&self, coordinator: &mut Coordinator<'a>, rig_log: &Path) -> Result<(), RunError> {
        let Self { plan, options, .. } = *self;
        // This comes first, so that a host with no daemon is refused before a long build.
        let platform = match options.machine.kind {
            RigKind::Host => Platform::Host(Dom0::connect()?),
            _ => Platform::Qemu,
        };
        let builder = Builder::new(options.interrupted.clone(), &BuildDisplay);
        let parts = builder.parts()?;
        let rig_id = parts.id()?;
        let mut repeats = options.machine.kind == RigKind::Exact;
        if let Some(placement) = &self.placement {
            let rigs =
                coordinator.join_ranks(plan, options, placement, &builder.relay()?, &rig_id)?;
            repeats &= rigs == Rigs::Same;
        } else if let Some(simulator) = &plan.scenario.simulator {
            coordinator.start_simulator(plan, options, simulator)?;
        }
        if let Some(recorder) = &mut coordinator.recorder {
            recorder.begin_boot(repeats.then(|| rig_id.clone()));
        }
        let work = private_folder()?;
        let Staged {
            boot_files,
            mut modules,
            software,
        } = stage_nodes(&builder, &parts, plan, work.path())?;
        let storage = Mutex::new(Storage::new(
            &plan.scenario,
            &self.present,
            &parts,
            software,
        )?);
        let mut session = Session::new(
            plan,
            options,
            &self.present,
            &mut modules,
            &storage,
            coordinator,
        );
        match platform {
            Platform::Qemu => {
                let mut qemu =
                    qemu::start(&mut session, &parts, &rig_id, boot_files, work, rig_log)?;
                live::drive(&mut qemu, &mut session)?;
            }
            Platform::Host(dom0) => dom0.drive(&mut session, boot_files, work.path())?,
        }
        coordinator.end()
    }
}
