//! Hands each of a run's events to the folder, the terminal or the caller that waits for it.

use std::collections::BTreeMap;
use std::path::PathBuf;

use vtsim_control::Server;
use vtsim_plan::{NodeId, Plan, Scenario, Span, VirtualTime};
use vtsim_protocol::agent::Stream;
use vtsim_protocol::daemon::{Event, NodeState, NodeStatus, Request, Status};
use vtsim_protocol::out::OutPiece;
use vtsim_results::Event as Change;
use vtsim_results::files::{FORMAT, PROGRESS};
use vtsim_results::{
    Failure, NodeSummary, Outcome, RigUsed, RunError, Summary, Warning, WarningKind,
};
use vtsim_rig::logs::end_of;
use vtsim_scenario::format_date;
use vtsim_undo::{Held, Number, Rewind};

use crate::checks::Checks;
use crate::cores::Cores;
use crate::display::{Display, Echoes};
use crate::folder::Folder;
use crate::history::StatusHistory;
use crate::milestones::{Milestone, Milestones};
use crate::node_files::NodeFiles;
use crate::options::Options;
use crate::record::Record;
use crate::scripts::unfinished;
use crate::terminal::tell;
use crate::traffic::TrafficLog;
use crate::warnings::{WORRYING_LAG, Warnings, first_few, unreached};

/// A run that fails fast goes on for this long after its first failure, for the programs to say more.
const AFTER_FAILURE: Span = Span::from_millis(100);

/// About what a [`Checkpoint`] has for each node, assertion and metric.
const CHECKPOINT_BYTES_EACH: usize = 512;

/// The parts that are small enough to be copied whole. The others keep only what has changed.
#[derive(Clone)]
struct Checkpoint {
    history: StatusHistory,
    warnings: Warnings,
    checks: Checks,
    cores: Cores,
    echoes: Echoes,
    bytes: usize,
}

pub struct Recorder<'a> {
    plan: &'a Plan,
    scenario: &'a Scenario,
    options: &'a Options,
    folder: Folder,
    display: Display<'a>,
    traffic: TrafficLog<'a>,
    control: Server,
    milestones: Milestones,
    history: StatusHistory,
    warnings: Warnings,
    checks: Checks,
    used: RigUsed,
    node_files: BTreeMap<NodeId, NodeFiles>,
    cores: Cores,
    /// Whether a live command has reached the run.
    is_steered: bool,
    checkpoints: BTreeMap<Number, Checkpoint>,
    /// The id of the request for a rewind that is going on.
    rewind_id: Option<u64>,
}

impl<'a> Recorder<'a> {
    /// Claims the run's folder, and opens its control socket.
    pub fn open(plan: &'a Plan, options: &'a Options, used: RigUsed) -> Result<Self, RunError> {
        let mut folder = Folder::claim(options, plan)?;
        folder.lengths.watch(&folder.rig_log());
        Ok(Self {
            plan,
            scenario: &plan.scenario,
            options,
            display: Display::new(&plan.scenario, options),
            control: Server::bind(&folder.path, options.pause_at.unwrap_or_default())
                .map_err(RunError::io("make the control socket"))?,
            traffic: TrafficLog::create(&plan.scenario, options, &mut folder.lengths)
                .map_err(RunError::writing(&folder.path))?,
            folder,
            milestones: Milestones::default(),
            history: StatusHistory::default(),
            warnings: Warnings::default(),
            checks: Checks::default(),
            used,
            node_files: BTreeMap::new(),
            cores: Cores::default(),
            is_steered: false,
            checkpoints: BTreeMap::new(),
            rewind_id: None,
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
        self.used.rig_id = rig_id;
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
    pub fn serve_callers(&mut self, refusal: Option<&str>) -> Vec<(u64, Request)> {
        let requests = self.control.serve(&self.history.latest, refusal);
        self.is_steered |= !requests.is_empty();
        requests
    }

    /// The run goes back `to` a time, for the request with this `id`. Until that has its answer,
    /// the events are those that came before.
    pub fn begin_rewind(&mut self, id: u64, to: VirtualTime) {
        let cause = format!("the run was taken back to {to}");
        self.control.give_up_others(id, &cause);
        self.display.begin_rewind(to);
        self.rewind_id = Some(id);
    }

    /// Empties the node's /out. A checkpoint does not have it, so its copies must come again.
    pub fn clear_out(&mut self, id: NodeId) -> Result<(), RunError> {
        let cleared = self.node_files.remove(&id).map_or(Ok(()), NodeFiles::clear);
        cleared.map_err(RunError::writing(&self.folder.path))
    }

    pub fn record(&mut self, event: Event) -> Result<(), RunError> {
        self.warnings.observe(&event, self.scenario, &self.folder);
        self.checks.observe(&event, self.scenario, &self.folder);
        match event {
            Event::Booted(_) => self.display.node_has_booted(),
            Event::Out(id, piece) => self.write_node_files(id, piece)?,
            Event::SavedDisk {
                node,
                disk,
                offset,
                bytes,
            } => {
                let node = self.scenario.node(node);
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
                let node = self.scenario.node(id);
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
                if self.rewind_id.take_if(|rewind| *rewind == id).is_some() {
                    self.display.end_rewind();
                }
                self.control.pass_on_reply(id, reply);
            }
            Event::Traffic(report) => self
                .traffic
                .write(&report, &mut self.folder.lengths)
                .map_err(RunError::writing(&self.folder.path))?,
            Event::Tcp(samples) => self
                .traffic
                .write_tcp(&samples)
                .map_err(RunError::writing(&self.folder.path))?,
            Event::Acted(done) => {
                self.write_event(Change::of(self.scenario, done.at, &done.action))?
            }
            Event::RestartedItself(id, at) => {
                self.write_event(Change::of_own_restart(self.scenario, at, id))?;
            }
            Event::Core(id, piece) => {
                let folder = self.folder.core_folder(self.scenario.node(id));
                let written = self
                    .cores
                    .write(id, piece, &folder, &mut self.folder.lengths);
                written.map_err(RunError::writing(&folder))?;
            }
            // These only make warnings and failures.
            Event::ScriptEnded(..)
            | Event::ServiceKilled(..)
            | Event::WriteFailed(_)
            | Event::ServiceEnded(..)
            | Event::Shortage(..)
            | Event::Card(..)
            | Event::Halted(..) => {}
            // These only concern the session.
            Event::Ready
            | Event::WarmedUp
            | Event::Joined
            | Event::CarriedOut { .. }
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

    fn write_event(&mut self, change: Change) -> Result<(), RunError> {
        let written = self.traffic.write_event(change);
        written.map_err(RunError::writing(&self.folder.path))
    }

    fn add_status(&mut self, status: Status) {
        self.history.add(status, self.milestones.since_start());
    }

    fn write_node_files(&mut self, id: NodeId, piece: OutPiece) -> Result<(), RunError> {
        let folder = self.folder.out_folder(self.scenario.node(id));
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
            .filter(|&at| at < self.scenario.stop)
    }

    /// Writes the rest of the folder. An error means that it has no summary of this run. If the run
    /// passes, it also gets the `warning_if_passed`.
    pub fn close(
        mut self,
        ending: Result<(), RunError>,
        warning_if_passed: impl FnOnce() -> Option<Warning>,
    ) -> Result<Record, RunError> {
        let is_refused = match &ending {
            Ok(()) | Err(RunError::Interrupted) => false,
            Err(error) => {
                matches!(error, RunError::BadInput(_))
                    || !self.milestones.has_reached(Milestone::BootBegan)
            }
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
        self.control
            .dismiss_callers(ending.is_ok().then_some(&self.history.latest));
        for (id, files) in std::mem::take(&mut self.node_files) {
            if let Some(node) = self.history.latest.nodes.get_mut(id.index()) {
                node.fault = node.fault.take().or(files.loss);
            }
        }
        for (id, node) in self.scenario.nodes_with_ids() {
            let console = end_of(&self.folder.output_file(node, Stream::Console));
            self.warnings.memory.read_last_console(id, &console);
            self.checks.end_lines(self.scenario, id);
        }
        let error = ending.err();
        let summary = self.sum_up(error.as_ref(), warning_if_passed);
        self.folder.write_summary(&summary)?;
        if !self.options.skips_report
            && let Err(error) = vtsim_report::write(&self.folder.path)
        {
            tell(format!("vtctl: the run has no report: {error}"));
        }
        let has_begun = !self.history.latest.nodes.is_empty();
        Ok(Record {
            summary,
            error,
            has_begun,
            is_steered: self.is_steered,
        })
    }

    fn sum_up(
        &mut self,
        error: Option<&RunError>,
        warning_if_passed: impl FnOnce() -> Option<Warning>,
    ) -> Summary {
        let (scenario, status) = (self.scenario, &self.history.latest);
        let failed_fast =
            error.is_none() && self.early_stop().is_some_and(|at| at <= status.sys_lvt);
        // In a run that broke off, a script that has not ended has not failed.
        let of_scripts = self.statuses().filter(|_| error.is_none());
        let of_scripts =
            of_scripts.filter_map(|(id, status)| unfinished(scenario, id, status, failed_fast));
        let mut failures: Vec<Failure> = self.checks.failures().chain(of_scripts).collect();
        failures.sort_by_key(|failure| failure.time_ns);
        // A halt is the failure both of a node's services and of its script.
        failures.dedup_by(|a, b| (&a.node, &a.cause) == (&b.node, &b.cause));
        let advice = self.warnings.memory.advice(self.plan);
        for failure in &mut failures {
            failure.text.extend(advice.get(&*failure.node).cloned());
        }
        let (outcome, error_text) = Outcome::of(error, !failures.is_empty());
        let mut warnings = self.all_warnings(outcome, error.is_none() && !failed_fast);
        warnings.extend(
            (outcome == Outcome::Passed)
                .then(warning_if_passed)
                .flatten(),
        );
        let (warning_kinds, warnings) = warnings.into_iter().map(|it| (it.kind, it.text)).unzip();
        let assertions = self.checks.assertions.list();
        let never_held = assertions.iter().filter(|it| it.never_held());
        let ids = (0..).map(NodeId).take(scenario.network.nodes);
        Summary {
            format: FORMAT,
            outcome,
            error: error_text,
            warnings,
            warning_kinds,
            failures,
            never_held: never_held.map(|it| it.name.clone()).collect(),
            assertions,
            failed_fast,
            seed: scenario.seed,
            start_date: format_date(scenario.start_date),
            scheduler: self.plan.scheduler,
            virtual_ns: status.sys_lvt.as_nanos(),
            max_spread_ns: self.history.max_spread(),
            max_lag_ns: self.history.max_lag,
            wall_s: self.milestones.wall_seconds(),
            nodes: ids
                .map(|id| {
                    (
                        scenario.network.name(id.into()).into(),
                        self.sum_up_node(id),
                    )
                })
                .collect(),
            frames: status.frames,
            links: self
                .traffic
                .links
                .totals(VirtualTime::ZERO.until(status.sys_lvt)),
            used: std::mem::take(&mut self.used),
        }
    }

    /// A run that ended before time 0 has none, and a portal's says nothing of interest.
    fn statuses(&self) -> impl Iterator<Item = (NodeId, &NodeStatus)> {
        let ids = self.scenario.nodes_with_ids().map(|(id, _)| id);
        ids.zip(&self.history.latest.nodes)
    }

    fn all_warnings(&self, outcome: Outcome, ran_to_its_end: bool) -> Vec<Warning> {
        let scenario = self.scenario;
        let mut all = self.warnings.lines(self.plan, &self.traffic.paths);
        all.extend(first_few(
            self.checks.said.lines(scenario),
            "warnings came from scripts",
        ));
        all.extend(first_few(self.cores.lines(scenario), "nodes left cores"));
        all.extend(unreached(scenario, self.history.latest.sys_lvt).filter(|_| ran_to_its_end));
        all.extend(
            self.warnings
                .dates
                .hint(scenario)
                .filter(|_| outcome == Outcome::Failed),
        );
        all.extend(first_few(
            self.checks.warnings(scenario),
            "nodes wrote such lines",
        ));
        let of_states = self.statuses().filter_map(|(id, status)| {
            let (name, group) = (&scenario.node(id).name, scenario.group_name(id));
            if let Some(fault) = &status.fault {
                return Some(WarningKind::OutputLost { group }.about(name, fault));
            }
            let is_unreported = status.state == NodeState::Halted
                && unfinished(scenario, id, status, false).is_none();
            is_unreported.then(|| {
                let text = format!("halted at {}; see its console.log", status.lvt);
                WarningKind::Halted { group }.about(name, &text)
            })
        });
        all.extend(first_few(of_states, "nodes halted or lost output"));
        if let Some(lag) = self.history.max_lag.filter(|&lag| lag > WORRYING_LAG) {
            let text =
                format!("the model could not keep up, and held frames for up to {lag} too long");
            all.push(WarningKind::Lag.with(&text));
        }
        all
    }

    /// `id` may be a portal's.
    fn sum_up_node(&self, id: NodeId) -> NodeSummary {
        let status = self
            .history
            .latest
            .nodes
            .get(id.index())
            .cloned()
            .unwrap_or_default();
        let node = self.scenario.nodes.get(id.index());
        let services = (0..).take(node.map_or(0, |node| node.services.len()));
        let container = self
            .plan
            .containers
            .get(id.index())
            .and_then(Option::as_ref);
        NodeSummary {
            run: status.exit.into(),
            setup: node
                .and_then(|node| node.setup.as_ref())
                .map(|_| status.setup.into()),
            cpu_ns: status.cpu.as_nanos(),
            state: status.state,
            lvt_ns: status.lvt.as_nanos(),
            services: services
                .map(|index| self.warnings.services.exit(id, index).into())
                .collect(),
            oom_kills: self.warnings.memory.oom_kills(id),
            qdisc_drops: status.qdisc_drops,
            metrics: self.checks.metrics.of(id),
            image_digest: container.map(|it| it.digest.clone()),
            fault: status.fault,
        }
    }
}

impl Rewind for Recorder<'_> {
    type Error = RunError;

    fn checkpoint(&mut self, number: Number) -> Result<(), RunError> {
        let checkpoint = Checkpoint {
            history: self.history.clone(),
            warnings: self.warnings.clone(),
            checks: self.checks.clone(),
            cores: self.cores.clone(),
            echoes: self.display.echoes.clone(),
            bytes: CHECKPOINT_BYTES_EACH * (self.scenario.nodes.len() + self.checks.names()),
        };
        self.checkpoints.insert(number, checkpoint);
        self.traffic.checkpoint(number);
        self.folder.lengths.checkpoint(number)
    }

    fn rewind(&mut self, number: Number) -> Result<(), RunError> {
        self.checkpoints.split_off(&(number + 1));
        Checkpoint {
            history: self.history,
            warnings: self.warnings,
            checks: self.checks,
            cores: self.cores,
            echoes: self.display.echoes,
            bytes: _,
        } = self.checkpoints[&number].clone();
        self.history.forget_speed();
        self.traffic.rewind(number);
        self.folder.lengths.rewind(number)
    }

    fn forget(&mut self, number: Number) -> Result<(), RunError> {
        self.checkpoints.remove(&number);
        self.traffic.forget(number);
        self.folder.lengths.forget(number)
    }

    fn held(&self) -> Held {
        let copies: usize = self.checkpoints.values().map(|it| it.bytes).sum();
        Held::in_memory(copies as u64) + self.traffic.held() + self.folder.lengths.held()
    }
}
