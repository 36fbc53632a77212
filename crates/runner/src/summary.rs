//! `summary.json`, and the few lines that say the same to a person.

use std::fmt;

use serde::{Serialize, Serializer};
use serde_json::{Value, json};
use vtsim_plan::{LinkUsage, Node, Plan, Span};
use vtsim_protocol::daemon::{FrameCounts, NodeState, NodeStatus};
use vtsim_rig::terminal::printable;

use crate::error::RunError;
use crate::machine::{Machine, RigKind};
use crate::traffic::{TrafficLog, end_name};
use crate::watch::{WallSeconds, Watch};

const FORMAT: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Passed,
    Failed,
    Interrupted,
    Error,
}

#[derive(Debug, Serialize)]
pub struct Summary {
    format: u32,
    pub outcome: Outcome,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    seed: u64,
    scheduler: &'static str,
    rig: RigKind,
    cpus: u16,
    virtual_ns: u64,
    max_spread_ns: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_lag_ns: Option<Span>,
    wall_s: WallSeconds,
    #[serde(serialize_with = "as_map")]
    nodes: Vec<(String, NodeSummary)>,
    frames: FrameCounts,
    links: Vec<Value>,
    #[serde(skip)]
    remarks: Vec<String>,
}

#[derive(Debug, Serialize)]
struct NodeSummary {
    exit: Option<u8>,
    ended_ns: Option<u64>,
    cpu_ns: u64,
    state: NodeState,
    lvt_ns: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    fault: Option<String>,
}

fn as_map<S: Serializer>(
    pairs: &[(String, NodeSummary)],
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_map(pairs.iter().map(|(name, node)| (name, node)))
}

/// What is wrong with the node's `run`, if anything.
fn failure(node: &Node, status: &NodeStatus) -> Option<String> {
    node.run.as_ref()?;
    let problem = match (status.exit, status.state) {
        (Some(exit), _) if exit.status == node.expect => return None,
        (Some(exit), _) => format!("run exited with {}, not {}", exit.status, node.expect),
        (None, NodeState::Halted) => format!(
            "halted at {}, before its run ended; see its console.log",
            status.lvt
        ),
        (None, NodeState::Crashed) => {
            format!("was crashed at {}, before its run ended", status.lvt)
        }
        (None, _) => "run was still going at the scenario's stop".into(),
    };
    Some(format!("{}: {problem}", node.name))
}

/// What the user should know of a node, though it does not fail the run.
fn warning(node: &Node, status: &NodeStatus) -> Option<String> {
    let has_halted = status.state == NodeState::Halted && failure(node, status).is_none();
    let halt = has_halted.then(|| format!("halted at {}; see its console.log", status.lvt));
    Some(format!(
        "{}: warning: {}",
        node.name,
        status.fault.clone().or(halt)?
    ))
}

impl Summary {
    pub(crate) fn new(
        plan: &Plan,
        machine: Machine,
        watch: &Watch,
        traffic: &TrafficLog,
        ending: Result<(), RunError>,
    ) -> Self {
        let (status, unborn) = (&watch.status, NodeStatus::default());
        let statuses = status.nodes.iter().chain(std::iter::repeat(&unborn));
        let nodes: Vec<_> = plan.nodes.iter().zip(statuses).collect();
        let mut failures: Vec<_> = nodes
            .iter()
            .filter_map(|(node, status)| failure(node, status))
            .collect();
        let (outcome, error) = match ending {
            Ok(()) if failures.is_empty() => (Outcome::Passed, None),
            Ok(()) => (Outcome::Failed, None),
            Err(RunError::Interrupted) => (Outcome::Interrupted, None),
            Err(error) => (Outcome::Error, Some(error.to_string())),
        };
        failures.retain(|_| outcome == Outcome::Failed);
        let warnings = nodes
            .iter()
            .filter_map(|(node, status)| warning(node, status));
        let remarks = warnings.chain(failures).collect();
        let summarise = |(node, status): (&Node, &NodeStatus)| {
            let summary = NodeSummary {
                exit: status.exit.map(|exit| exit.status),
                ended_ns: status.exit.map(|exit| exit.at.as_nanos()),
                cpu_ns: status.cpu.as_nanos(),
                state: status.state,
                lvt_ns: status.lvt.as_nanos(),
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
                "dropped": {"loss": usage.lost, "queue": usage.queue_drops, "down": usage.down_drops},
            })
        };
        Self {
            format: FORMAT,
            outcome,
            error,
            seed: plan.seed,
            scheduler: plan.scheduler.name(),
            rig: machine.kind,
            cpus: machine.cpus,
            max_spread_ns: watch.max_spread.as_nanos(),
            virtual_ns: status.sys_lvt.as_nanos(),
            max_lag_ns: watch.max_lag,
            wall_s: watch.wall_seconds(),
            nodes: nodes.into_iter().map(summarise).collect(),
            frames: status.frames,
            links: traffic.totals.iter().map(describe_link).collect(),
            remarks,
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.remarks
            .iter()
            .try_for_each(|remark| writeln!(f, "{}", printable(remark)))?;
        let (frames, wall) = (self.frames, self.wall_s);
        writeln!(
            f,
            "{}: {} of virtual time in {:.1} s, after {:.1} s of booting",
            format!("{:?}", self.outcome).to_lowercase(),
            Span::from_nanos(self.virtual_ns),
            wall.run,
            wall.boot
        )?;
        self.max_lag_ns
            .iter()
            .try_for_each(|lag| writeln!(f, "lag: {lag} at most"))?;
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
