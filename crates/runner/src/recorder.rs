//! Turns a run's events into its folder and the terminal's lines, and keeps its callers waiting.

use std::collections::BTreeMap;
use std::time::Duration;

use vtsim_plan::{NodeId, Plan};
use vtsim_protocol::agent::Stream;
use vtsim_protocol::daemon::{Command, Event, Refusal, Request};
use vtsim_report::files::PROGRESS;
use vtsim_rig::terminal::{end_of, tell};

use crate::Options;
use crate::control::{Caller, Listener};
use crate::display::Display;
use crate::error::RunError;
use crate::folder::Folder;
use crate::results;
use crate::summary::Summary;
use crate::traffic::TrafficLog;
use crate::warnings::Warnings;
use crate::watch::Watch;

/// A paused rig would spin, so each of its calls waits this long for a command.
const PAUSED_WAIT: Duration = Duration::from_millis(200);
const SHOWN_NAME_BYTES: usize = 100;

pub struct Recorder<'a> {
    plan: &'a Plan,
    options: &'a Options,
    pub folder: Folder,
    pub display: Display<'a>,
    traffic: TrafficLog<'a>,
    listener: Listener,
    /// Callers whose requests have gone to the daemon.
    forwarded: BTreeMap<u64, Caller>,
    next_request: u64,
    pub watch: Watch,
    warnings: Warnings,
    booted: usize,
    /// For each node, the first part of its /out that could not be written.
    lost_files: BTreeMap<NodeId, String>,
}

impl<'a> Recorder<'a> {
    pub fn open(plan: &'a Plan, options: &'a Options) -> Result<Self, RunError> {
        let folder = Folder::claim(&options.out, plan)?;
        Ok(Self {
            plan,
            options,
            display: Display::new(plan, options.quiet),
            listener: Listener::bind(&folder.path)
                .map_err(RunError::io("make the control socket"))?,
            traffic: TrafficLog::create(&plan.network, options)
                .map_err(RunError::writing(&folder.path))?,
            folder,
            forwarded: BTreeMap::new(),
            next_request: 0,
            watch: Watch::default(),
            warnings: Warnings::default(),
            booted: 0,
            lost_files: BTreeMap::new(),
        })
    }

    /// Answers the callers that only look. The others' requests are returned, or get the `refusal`.
    pub fn serve_callers(&mut self, refusal: Option<&str>) -> Vec<Command> {
        let is_resting = self.watch.status.paused && self.forwarded.is_empty();
        let (mut wait, mut commands) = (
            if is_resting {
                PAUSED_WAIT
            } else {
                Duration::ZERO
            },
            Vec::new(),
        );
        // Until time 0 callers wait in line, so that they cannot change how the nodes boot.
        while !self.watch.status.nodes.is_empty()
            && let Ok(caller) = self
                .listener
                .callers
                .recv_timeout(std::mem::take(&mut wait))
        {
            match (&caller.request, refusal) {
                // Answered from the last report, so that looking at a run does not change it.
                (Request::Status, _) => caller.answer(Ok(self.watch.status.clone())),
                (_, Some(cause)) => caller.answer(Err(Refusal::BadRequest(cause.into()))),
                (request, None) => {
                    commands.push(Command::Request {
                        id: self.next_request,
                        request: request.clone(),
                    });
                    self.forwarded.insert(self.next_request, caller);
                    self.next_request += 1;
                }
            }
        }
        commands
    }

    pub fn record(&mut self, event: Event) -> Result<(), RunError> {
        self.warnings.observe(&event, self.plan, &self.folder);
        match event {
            Event::Booted(_) => {
                self.booted += 1;
                self.display.booted(self.booted);
            }
            Event::Out(id, name, piece) => {
                let root = self.folder.out_folder(self.plan.node(id));
                match results::write(&root, &name, &piece) {
                    Err(error) if !results::is_of_the_disk(&error) => {
                        let shown = name[..name.len().min(SHOWN_NAME_BYTES)].escape_ascii();
                        self.lost_files
                            .entry(id)
                            .or_insert(format!("/out/{shown} was not kept: {error}"));
                    }
                    result => result.map_err(RunError::writing(&root))?,
                }
            }
            Event::Exec { id, news } => {
                if let Some(caller) = self.forwarded.get(&id) {
                    caller.tell(news);
                }
            }
            Event::Ready
            | Event::Window(_)
            | Event::WindingDown(_)
            | Event::Failed(_)
            | Event::ServiceEnded(..)
            | Event::Shortage(..) => {}
            Event::Output(id, stream, bytes) => {
                let node = self.plan.node(id);
                self.folder.append(node, stream, &bytes)?;
                self.display
                    .output(id, stream, &bytes, &self.folder.output_file(node, stream));
            }
            Event::Status(status) => {
                self.display.status(&status);
                self.watch.observe(status);
            }
            Event::Reply { id, reply } => {
                if let Ok(status) = &reply {
                    self.watch.observe(status.clone());
                }
                if let Some(caller) = self.forwarded.remove(&id) {
                    caller.answer(reply);
                }
            }
            Event::Traffic(report) => self
                .traffic
                .write(&report)
                .map_err(RunError::writing(&self.folder.path))?,
            Event::Acted(action) => self
                .traffic
                .write_action(&action)
                .map_err(RunError::writing(&self.folder.path))?,
            Event::Finished(status) => self.watch.observe(status),
        }
        Ok(())
    }

    /// Writes the rest of the folder. An error means that it has no summary.
    pub fn close(mut self, ending: Result<(), RunError>) -> Result<Summary, RunError> {
        let written = self
            .watch
            .write_progress(&self.folder.path.join(PROGRESS))
            .and(self.traffic.finish());
        let ending = ending.and(written.map_err(RunError::writing(&self.folder.path)));
        for caller in self
            .forwarded
            .into_values()
            .chain(self.listener.callers.try_iter())
        {
            match (&ending, &caller.request) {
                (Ok(()), Request::Status) => caller.answer(Ok(self.watch.status.clone())),
                (Ok(()), _) => caller.answer(Err(Refusal::Unmet("the run has ended".into()))),
                (Err(_), _) => {}
            }
        }
        for (id, fault) in self.lost_files {
            if let Some(node) = self.watch.status.nodes.get_mut(id.index()) {
                node.fault.get_or_insert(fault);
            }
        }
        for (id, node) in self.plan.nodes_with_ids() {
            let console = end_of(&self.folder.output_file(node, Stream::Console));
            self.warnings.memory.read_last_console(id, &console);
        }
        let summary = Summary::new(
            self.plan,
            self.options.machine,
            &self.watch,
            &self.traffic,
            &self.warnings,
            ending,
        );
        self.folder.write_summary(&summary)?;
        if let Err(error) = vtsim_report::write(&self.folder.path) {
            tell(format!("vtctl: the run has no report: {error}"));
        }
        Ok(summary)
    }
}
