//! Hands each of a run's events to the folder, the terminal or the caller that waits for it.

use std::collections::BTreeMap;
use std::path::PathBuf;

use vtsim_plan::{NodeId, Plan, Span, VirtualTime};
use vtsim_protocol::agent::Stream;
use vtsim_protocol::daemon::{Command, Event, Status};
use vtsim_protocol::out::OutPiece;
use vtsim_report::files::PROGRESS;
use vtsim_rig::logs::end_of;

use super::checks::Checks;
use super::display::Display;
use super::folder::Folder;
use super::history::StatusHistory;
use super::milestones::{Milestone, Milestones};
use super::node_files::NodeFiles;
use super::summary::{Ending, Outcome, Summary};
use super::terminal::tell;
use super::traffic::TrafficLog;
use super::warnings::Warnings;
use crate::control::Server;
use crate::error::RunError;
use crate::options::Options;

/// A run that fails fast goes on for this long after its first failure, for the programs to say more.
const AFTER_FAILURE: Span = Span::from_millis(100);

pub struct Recorder<'a> {
    plan: &'a Plan,
    options: &'a Options,
    folder: Folder,
    display: Display<'a>,
    traffic: TrafficLog<'a>,
    control: Server,
    milestones: Milestones,
    history: StatusHistory,
    warnings: Warnings,
    checks: Checks,
    rig_id: Option<String>,
    node_files: BTreeMap<NodeId, NodeFiles>,
    has_begun_to_boot: bool,
    /// Whether a live command has reached the run.
    is_steered: bool,
}

impl<'a> Recorder<'a> {
    /// Claims the run's folder, and opens its control socket.
    pub fn open(plan: &'a Plan, options: &'a Options) -> Result<Self, RunError> {
        let folder = Folder::claim(options, plan)?;
        Ok(Self {
            plan,
            options,
            display: Display::new(plan, options),
            control: Server::bind(&folder.path, options.pause_at.unwrap_or_default())
                .map_err(RunError::io("make the control socket"))?,
            traffic: TrafficLog::create(&plan.network, options)
                .map_err(RunError::writing(&folder.path))?,
            folder,
            milestones: Milestones::default(),
            history: StatusHistory::default(),
            warnings: Warnings::default(),
            checks: Checks::default(),
            rig_id: None,
            node_files: BTreeMap::new(),
            has_begun_to_boot: false,
            is_steered: false,
        })
    }

    /// The statuses will be merged from several ranks, so the summary gives no spread of the clocks.
    pub fn expect_several_ranks(&mut self) {
        self.history.has_several_ranks = true;
    }

    pub fn rig_log(&self) -> PathBuf {
        self.folder.rig_log()
    }

    /// `rig_id` is None if no one id names what would make the run repeat.
    pub fn begin_boot(&mut self, rig_id: Option<String>) {
        (self.rig_id, self.has_begun_to_boot) = (rig_id, true);
        self.reach(Milestone::BootBegan);
        self.display.begin();
    }

    /// Only the first time counts.
    pub fn reach(&mut self, milestone: Milestone) {
        self.milestones.reach(milestone);
    }

    /// Notes how far an emulation is behind the wall clock.
    pub fn note_lag(&mut self, lag: Span) {
        self.history.max_lag = self.history.max_lag.max(Some(lag));
    }

    /// Serves the control socket with the latest status, as [`Server::serve`] describes.
    pub fn serve_callers(&mut self, refusal: Option<&str>) -> Vec<Command> {
        let commands = self.control.serve(&self.history.latest, refusal);
        self.is_steered |= !commands.is_empty();
        commands
    }

    pub fn record(&mut self, event: Event) -> Result<(), RunError> {
        self.warnings.observe(&event, self.plan, &self.folder);
        self.checks.observe(&event, self.plan, &self.folder);
        match event {
            Event::Booted(_) => self.display.node_has_booted(),
            Event::Out(id, piece) => self.write_node_files(id, piece)?,
            Event::SavedDisk {
                node,
                disk,
                offset,
                bytes,
            } => {
                let node = self.plan.node(node);
                self.folder
                    .write_disk(node, &node.disks[usize::from(disk)], offset, &bytes)?;
            }
            Event::Output {
                stream: Stream::Report(..),
                ..
            } => {}
            Event::Output {
                node: id,
                stream,
                at,
                bytes,
            } => {
                let node = self.plan.node(id);
                self.folder.append(node, stream, at, &bytes)?;
                self.display
                    .output(id, stream, &bytes, &self.folder.output_file(node, stream));
            }
            Event::Status(status) => {
                if self.history.latest.nodes.is_empty() {
                    self.folder.claim.discard_earlier()?;
                }
                self.display.status(&status);
                self.add_status(status);
            }
            Event::Finished(status) => self.add_status(status),
            Event::Exec { id, news } => self.control.pass_on_news(id, news),
            Event::Reply { id, reply } => {
                if let Ok(status) = &reply {
                    self.add_status(status.clone());
                }
                self.control.pass_on_reply(id, reply);
            }
            Event::Traffic(report) => self
                .traffic
                .write(&report)
                .map_err(RunError::writing(&self.folder.path))?,
            Event::Acted(action) => self
                .traffic
                .write_action(self.plan, &action)
                .map_err(RunError::writing(&self.folder.path))?,
            // These only make warnings and failures.
            Event::ScriptEnded(..)
            | Event::ServiceKilled(..)
            | Event::WriteFailed(_)
            | Event::ServiceEnded(..)
            | Event::Shortage(..)
            | Event::Halted(..) => {}
            // These only concern the session.
            Event::Ready
            | Event::WarmedUp
            | Event::Window(_)
            | Event::WindingDown(_)
            | Event::Failed(_)
            | Event::BadInput(_)
            | Event::FramesOverflowed(_)
            | Event::OutWanted(..)
            | Event::ModulesWanted(..) => {}
        }
        Ok(())
    }

    fn add_status(&mut self, status: Status) {
        self.history.add(status, self.milestones.since_start());
    }

    fn write_node_files(&mut self, id: NodeId, piece: OutPiece) -> Result<(), RunError> {
        let folder = self.folder.out_folder(self.plan.node(id));
        let files = self.node_files.entry(id);
        let files = files.or_insert_with(|| NodeFiles::new(folder.clone()));
        files.write(piece).map_err(RunError::writing(&folder))
    }

    /// When the run is to end, if it fails fast and has failed.
    pub fn early_stop(&self) -> Option<VirtualTime> {
        let failure = self
            .checks
            .first_failure()
            .filter(|_| self.options.fails_fast);
        failure
            .map(|at| at + AFTER_FAILURE)
            .filter(|&at| at < self.plan.stop)
    }

    /// Writes the rest of the folder. An error means that it has no summary of this run. If the run
    /// passes, it also gets the `warnings_if_passed`.
    pub fn close(
        mut self,
        ending: Result<(), RunError>,
        warnings_if_passed: impl FnOnce() -> Vec<String>,
    ) -> Result<Summary, RunError> {
        let is_refused = match &ending {
            Ok(()) | Err(RunError::Interrupted) => false,
            Err(error) => matches!(error, RunError::BadInput(_)) || !self.has_begun_to_boot,
        };
        let ending = match ending {
            Err(error) if is_refused && self.folder.claim.earlier().is_some() => return Err(error),
            ending => ending,
        };
        self.folder.claim.discard_earlier()?;
        let written = self
            .history
            .write_progress(&self.folder.path.join(PROGRESS))
            .and(self.traffic.finish())
            .and(self.node_files.values_mut().try_for_each(NodeFiles::finish));
        let ending = ending.and(written.map_err(RunError::writing(&self.folder.path)));
        let needs_more_room =
            matches!(ending, Err(RunError::FramesOverflowed(_))) && !self.is_steered;
        let ending = ending.map(|()| match self.early_stop() {
            Some(stop) if stop <= self.history.latest.sys_lvt => Ending::Early,
            _ => Ending::Planned,
        });
        self.control
            .dismiss_callers(ending.is_ok().then_some(&self.history.latest));
        for (id, files) in self.node_files {
            if let Some(node) = self.history.latest.nodes.get_mut(id.index()) {
                node.fault = node.fault.take().or(files.loss);
            }
        }
        for (id, node) in self.plan.nodes_with_ids() {
            let console = end_of(&self.folder.output_file(node, Stream::Console));
            self.warnings.memory.read_last_console(id, &console);
        }
        self.checks.end_lines(self.plan, |_| true);
        let mut summary = Summary::new(
            self.plan,
            self.options.machine,
            &self.history,
            self.milestones.wall_seconds(),
            &self.traffic,
            (&self.warnings, &self.checks),
            ending,
        );
        (summary.rig_id, summary.needs_more_room) = (self.rig_id, needs_more_room);
        if summary.outcome == Outcome::Passed {
            summary.warnings.extend(warnings_if_passed());
        }
        self.folder.write_summary(&summary)?;
        if self.options.writes_report
            && let Err(error) = vtsim_report::write(&self.folder.path)
        {
            tell(format!("vtctl: the run has no report: {error}"));
        }
        Ok(summary)
    }
}
