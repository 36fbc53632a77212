//! `summary.json`, and the few lines that say the same to a person.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Serialize, Serializer};
use serde_json::{Value, json};
use vtsim_plan::{FrameCounts, LinkUsage, Node, NodeId, Plan, Span};
use vtsim_protocol::daemon::{Datapath, Exit, NodeState, NodeStatus};
use vtsim_report::findings::{Assertion, Failure};
use vtsim_rig::logs::printable;
use vtsim_scenario::format_date;

use super::checks::Checks;
use super::history::StatusHistory;
use super::milestones::WallSeconds;
use super::scripts::unfinished;
use super::traffic::{TrafficLog, end_name};
use super::warnings::{self, WORRYING_LAG, Warnings, first_few};
use crate::error::RunError;
use crate::machine::{Machine, RigKind};

const FORMAT: u32 = 1;
/// The terminal shows this many assertions, and the report all of them.
const MOST_SHOWN_ASSERTIONS: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Passed,
    Failed,
    Interrupted,
    Error,
}

/// Of a run that did not break off.
pub enum Ending {
    Planned,
    /// Soon after its first failure.
    Early,
}

#[derive(Debug, Serialize)]
pub struct Summary {
    format: u32,
    pub outcome: Outcome,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// Each as it is printed.
    pub warnings: Vec<String>,
    /// In the order of their times.
    pub failures: Vec<Failure>,
    pub assertions: Vec<Assertion>,
    /// The names of those that should have held at least once.
    never_held: Vec<String>,
    /// Whether it was ended early, because it had failed.
    pub failed_fast: bool,
    seed: u64,
    start_date: String,
    scheduler: &'static str,
    rig: RigKind,
    /// Runs repeat wherever this is the same.
    pub(crate) rig_id: Option<String>,
    cpus: u16,
    /// None without a rig.
    datapath: Option<Datapath>,
    pub virtual_ns: u64,
    max_spread_ns: Option<Span>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_lag_ns: Option<Span>,
    pub wall_s: WallSeconds,
    #[serde(serialize_with = "as_map")]
    nodes: Vec<(String, NodeSummary)>,
    pub frames: FrameCounts,
    links: Vec<Value>,
    /// Whether the nodes got as far as time 0.
    #[serde(skip)]
    pub has_begun: bool,
    /// Whether the error lies in the scenario, rather than in the rig.
    #[serde(skip)]
    pub is_bad_input: bool,
    /// Whether its frames filled the rig's memory, and it would be the same run in a larger one.
    #[serde(skip)]
    pub(crate) needs_more_room: bool,
}

/// How a `run` or a service ended, if it did.
#[derive(Debug, Serialize)]
struct End {
    exit: Option<u8>,
    ended_ns: Option<u64>,
}

impl From<Option<Exit>> for End {
    fn from(exit: Option<Exit>) -> Self {
        Self {
            exit: exit.map(|exit| exit.status),
            ended_ns: exit.map(|exit| exit.at.as_nanos()),
        }
    }
}

#[derive(Debug, Serialize)]
struct NodeSummary {
    #[serde(flatten)]
    run: End,
    /// Only for a node that has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    setup: Option<End>,
    cpu_ns: u64,
    state: NodeState,
    lvt_ns: u64,
    services: Vec<End>,
    oom_kills: u64,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    metrics: BTreeMap<String, f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    image_digest: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fault: Option<String>,
}

fn as_map<S: Serializer>(
    pairs: &[(String, NodeSummary)],
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_map(pairs.iter().map(|(name, node)| (name, node)))
}

/// What the user should know of a node, though it does not fail the run.
fn warning(plan: &Plan, id: NodeId, status: &NodeStatus) -> Option<String> {
    let has_halted =
        status.state == NodeState::Halted && unfinished(plan, id, status, false).is_none();
    let halt = has_halted.then(|| format!("halted at {}; see its console.log", status.lvt));
    Some(warnings::about(
        plan.node(id),
        &status.fault.clone().or(halt)?,
    ))
}

impl Summary {
    pub(crate) fn new(
        plan: &Plan,
        machine: Machine,
        history: &StatusHistory,
        wall_s: WallSeconds,
        traffic: &TrafficLog,
        (warnings, checks): (&Warnings, &Checks),
        ending: Result<Ending, RunError>,
    ) -> Self {
        let status = &history.latest;
        let failed_fast = matches!(ending, Ok(Ending::Early));
        // A run that ended before time 0 has no status of its nodes.
        let unreported = NodeStatus::default();
        let statuses = status.nodes.iter().chain(std::iter::repeat(&unreported));
        let nodes: Vec<_> = plan.nodes_with_ids().zip(statuses).collect();
        let of_scripts = (nodes.iter())
            .filter_map(|((id, _), status)| unfinished(plan, *id, status, failed_fast));
        // In a run that broke off, a script that has not ended has not failed.
        let of_scripts = of_scripts.filter(|_| ending.is_ok());
        let mut failures: Vec<_> = checks.failures().chain(of_scripts).collect();
        failures.sort_by_key(|failure| failure.time_ns);
        // A halt is the failure both of a node's services and of its script.
        failures.dedup_by(|a, b| (&a.node, &a.cause) == (&b.node, &b.cause));
        let assertions = checks.assertions.list();
        let never_held = assertions.iter().filter(|it| it.never_held());
        let is_bad_input = matches!(ending, Err(RunError::BadInput(_)));
        let (outcome, error) = match &ending {
            Ok(_) if failures.is_empty() => (Outcome::Passed, None),
            Ok(_) => (Outcome::Failed, None),
            Err(RunError::Interrupted) => (Outcome::Interrupted, None),
            Err(error) => (Outcome::Error, Some(error.to_string())),
        };
        let mut lines = warnings.lines(plan);
        if let Ok(Ending::Planned) = ending {
            lines.extend(warnings::unreached(plan, status.sys_lvt));
        }
        lines.extend(
            warnings
                .dates
                .hint(plan)
                .filter(|_| outcome == Outcome::Failed),
        );
        lines.extend(first_few(checks.warnings(plan), "nodes wrote such lines"));
        lines.extend((nodes.iter()).filter_map(|((id, _), status)| warning(plan, *id, status)));
        if let Some(lag) = history.max_lag.filter(|&lag| lag > WORRYING_LAG) {
            lines.push(format!(
                "warning: the model could not keep up, and held frames for up to {lag} too long"
            ));
        }
        let summarise = |((id, node), status): ((NodeId, &Node), &NodeStatus)| {
            let services = (0..).take(node.services.len());
            let summary = NodeSummary {
                run: status.exit.into(),
                setup: node.setup.as_ref().map(|_| status.setup.into()),
                cpu_ns: status.cpu.as_nanos(),
                state: status.state,
                lvt_ns: status.lvt.as_nanos(),
                services: services
                    .map(|index| warnings.services.exit(id, index).into())
                    .collect(),
                oom_kills: warnings.memory.oom_kills(id),
                metrics: checks.metrics.of(id),
                image_digest: node.container.as_ref().map(|it| it.digest.clone()),
                fault: status.fault.clone(),
            };
            (node.name.clone(), summary)
        };
        let describe_link = |(ends, usage): (&[_; 2], &LinkUsage)| {
            json!({
                "from": end_name(&plan.network, ends[0]),
                "to": end_name(&plan.network, ends[1]),
                "frames": usage.frames,
                "bytes": usage.bytes,
                "max_queue_frames": usage.max_queue_frames,
                "marked": usage.marked,
                "corrupted": usage.corrupted,
                "dropped": {"loss": usage.lost, "queue": usage.queue_drops, "down": usage.down_drops},
            })
        };
        Self {
            format: FORMAT,
            outcome,
            error,
            warnings: lines,
            failed_fast,
            seed: plan.seed,
            start_date: format_date(plan.start_date),
            scheduler: plan.scheduler.name(),
            rig: machine.kind,
            rig_id: None,
            cpus: machine.cpus,
            datapath: (machine.kind != RigKind::Emulator).then_some(machine.datapath),
            max_spread_ns: history.max_spread(),
            virtual_ns: status.sys_lvt.as_nanos(),
            max_lag_ns: history.max_lag,
            wall_s,
            nodes: nodes.into_iter().map(summarise).collect(),
            frames: status.frames,
            links: traffic.totals.iter().map(describe_link).collect(),
            failures,
            never_held: never_held.map(|it| it.name.clone()).collect(),
            assertions,
            has_begun: !status.nodes.is_empty(),
            is_bad_input,
            needs_more_room: false,
        }
    }

    /// What the nodes reported, each named `NODE.NAME`.
    pub fn metrics(&self) -> impl Iterator<Item = (String, f64)> {
        self.nodes.iter().flat_map(|(node, summary)| {
            let metrics = summary.metrics.iter();
            metrics.map(move |(name, value)| (format!("{node}.{name}"), *value))
        })
    }
}

/// One line for each, those that need attention first.
pub fn describe_assertions(assertions: &[Assertion]) -> Vec<String> {
    let mut sorted: Vec<_> = assertions.iter().collect();
    sorted.sort_by_key(|it| it.attention_order());
    let shown = sorted.iter().take(MOST_SHOWN_ASSERTIONS);
    let mut lines: Vec<_> = shown
        .map(|it| format!("{}: {}", it.title(), it.verdict()))
        .collect();
    if lines.len() < sorted.len() {
        lines.push(format!(
            "{} more assertions are in the report",
            sorted.len() - lines.len()
        ));
    }
    lines
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let assertions = describe_assertions(&self.assertions);
        let failures = self.failures.iter().map(|failure| &failure.text);
        for line in self.warnings.iter().chain(&assertions).chain(failures) {
            writeln!(f, "{}", printable(line))?;
        }
        writeln!(
            f,
            "{}: {} of virtual time in {:.1} s, after {:.1} s of booting",
            format!("{:?}", self.outcome).to_lowercase(),
            Span::from_nanos(self.virtual_ns),
            self.wall_s.run,
            self.wall_s.boot
        )?;
        if let Some(lag) = self.max_lag_ns {
            writeln!(f, "lag: {lag} at most")?;
        }
        let frames = self.frames;
        write!(
            f,
            "frames: {} sent, {} delivered, {} in flight, {} dropped, {} late (largest error {} ns)",
            frames.sent,
            frames.delivered,
            frames.in_flight,
            frames.dropped.total(),
            frames.late,
            frames.max_error_ns
        )
    }
}
