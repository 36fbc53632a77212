//! Hands each of a run's events to the folder, the terminal or the caller that waits for it.

use std::collections::BTreeMap;
use std::path::PathBuf;

use vtsim_plan::{NodeId, Plan, Span};
use vtsim_protocol::agent::{OutPiece, Stream};
use vtsim_protocol::daemon::{Command, Event, Status};
use vtsim_report::files::PROGRESS;
use vtsim_rig::logs::end_of;

use super::checks::Checks;
use super::display::Display;
use super::folder::Folder;
use super::history::StatusHistory;
use super::milestones::{Milestone, Milestones};
use super::node_files;
use super::summary::Summary;
use super::terminal::tell;
use super::traffic::TrafficLog;
use super::warnings::Warnings;
use crate::control::Server;
use crate::error::RunError;
use crate::options::Options;

/// A message shows this much of the name of a node's file.
const SHOWN_NAME_BYTES: usize = 100;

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
    /// For each node, the first part of its /out that could not be written.
    lost_files: BTreeMap<NodeId, String>,
}

impl<'a> Recorder<'a> {
    /// Claims the run's folder, and opens its control socket.
    pub fn open(plan: &'a Plan, options: &'a Options) -> Result<Self, RunError> {
        let folder = Folder::claim(&options.out, plan)?;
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
            lost_files: BTreeMap::new(),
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
        self.rig_id = rig_id;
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
        self.control.serve(&self.history.latest, refusal)
    }

    pub fn record(&mut self, event: Event) -> Result<(), RunError> {
        self.warnings.observe(&event, self.plan, &self.folder);
        self.checks.observe(&event, self.plan, &self.folder);
        match event {
            Event::Booted(_) => self.display.node_has_booted(),
            Event::Out(id, name, piece) => self.write_node_file(id, &name, &piece)?,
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
            Event::Output { stream, .. } if Checks::takes(stream) => {}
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
            Event::ServiceEnded(..) | Event::Shortage(..) | Event::Halted(..) => {}
            // These only concern the session.
            Event::Ready
            | Event::WarmedUp
            | Event::Window(_)
            | Event::WindingDown(_)
            | Event::Failed(_)
            | Event::BadInput(_)
            | Event::ModulesWanted(..) => {}
        }
        Ok(())
    }

    fn add_status(&mut self, status: Status) {
        self.history.add(status, self.milestones.since_start());
    }

    /// A full or broken disk ends the run. A bad name only loses that file.
    fn write_node_file(
        &mut self,
        id: NodeId,
        name: &[u8],
        piece: &OutPiece,
    ) -> Result<(), RunError> {
        let root = self.folder.out_folder(self.plan.node(id));
        match node_files::write(&root, name, piece) {
            Err(error) if !node_files::is_disk_error(&error) => {
                let shown = name[..name.len().min(SHOWN_NAME_BYTES)].escape_ascii();
                self.lost_files
                    .entry(id)
                    .or_insert(format!("/out/{shown} was not kept: {error}"));
                Ok(())
            }
            result => result.map_err(RunError::writing(&root)),
        }
    }

    /// Writes the rest of the folder. An error means that it has no summary.
    pub fn close(mut self, ending: Result<(), RunError>) -> Result<Summary, RunError> {
        let written = self
            .history
            .write_progress(&self.folder.path.join(PROGRESS))
            .and(self.traffic.finish());
        let ending = ending.and(written.map_err(RunError::writing(&self.folder.path)));
        self.control
            .dismiss_callers(ending.is_ok().then_some(&self.history.latest));
        for (id, fault) in self.lost_files {
            if let Some(node) = self.history.latest.nodes.get_mut(id.index()) {
                node.fault.get_or_insert(fault);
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
        summary.rig_id = self.rig_id;
        self.folder.write_summary(&summary)?;
        if self.options.writes_report
            && let Err(error) = vtsim_report::write(&self.folder.path)
        {
            tell(format!("vtctl: the run has no report: {error}"));
        }
        Ok(summary)
    }
}
