//! `summary.json`. A key that an earlier release did not write is read as its default.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use vtsim_plan::{FrameCounts, Scheduler, Span};
use vtsim_protocol::daemon::{Datapath, Exit, NodeState};

use crate::assertions::Assertion;
use crate::error::RunError;
use crate::findings::{Failure, WarningKind};

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Summary {
    pub format: u32,
    pub outcome: Outcome,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// Each warning's line, and in the same order each one's kind.
    pub warnings: Vec<String>,
    pub warning_kinds: Vec<WarningKind>,
    /// In the order of their times.
    pub failures: Vec<Failure>,
    pub assertions: Vec<Assertion>,
    /// The names of those that should have held at least once.
    pub never_held: Vec<String>,
    /// Whether it was ended early, because it had failed.
    pub failed_fast: bool,
    pub seed: u64,
    pub start_date: String,
    pub scheduler: Scheduler,
    #[serde(flatten)]
    pub used: RigUsed,
    pub virtual_ns: u64,
    pub max_spread_ns: Option<Span>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_lag_ns: Option<Span>,
    pub wall_s: WallSeconds,
    /// In the scenario's order. An emulation has its portals here.
    pub nodes: IndexMap<String, NodeSummary>,
    pub frames: FrameCounts,
    pub links: Vec<LinkTotal>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// Only for a search or a sweep, whose files are written as they go.
    #[default]
    Running,
    Passed,
    Failed,
    Interrupted,
    Error,
}

impl Outcome {
    /// With the text of its error.
    pub fn of(error: Option<&RunError>, has_failed: bool) -> (Self, Option<String>) {
        match error {
            None if has_failed => (Self::Failed, None),
            None => (Self::Passed, None),
            Some(RunError::Interrupted) => (Self::Interrupted, None),
            Some(error) => (Self::Error, Some(error.to_string())),
        }
    }
}

/// The default is that of an emulation.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RigUsed {
    pub rig: RigKind,
    /// Runs repeat wherever this is the same.
    pub rig_id: Option<String>,
    pub cpus: u16,
    pub datapath: Option<Datapath>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RigKind {
    /// Time is counted in instructions, and nothing depends on the host.
    Exact,
    /// KVM if this user may use it, else one thread for each CPU. CPU time is the host's.
    Fast,
    /// No QEMU: the Xen that this Dom0 runs on.
    Host,
    /// No rig at all: the model alone, between portals.
    #[default]
    Emulator,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct WallSeconds {
    pub boot: f64,
    pub run: f64,
    /// These are the first two parts of `boot`.
    pub images: f64,
    pub dom0: f64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct NodeSummary {
    #[serde(flatten)]
    pub run: End,
    /// Only for a node that has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub setup: Option<End>,
    pub cpu_ns: u64,
    pub state: NodeState,
    pub lvt_ns: u64,
    pub services: Vec<End>,
    pub oom_kills: u64,
    /// None if they could not be counted.
    pub qdisc_drops: Option<u64>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub metrics: BTreeMap<String, f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image_digest: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fault: Option<String>,
}

/// How a script or a service ended, if it did.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct End {
    pub exit: Option<u8>,
    pub ended_ns: Option<u64>,
}

impl End {
    pub fn has_failed(&self) -> bool {
        self.exit.is_some_and(|status| status != 0)
    }
}

impl From<Option<Exit>> for End {
    fn from(exit: Option<Exit>) -> Self {
        Self {
            exit: exit.map(|exit| exit.status),
            ended_ns: exit.map(|exit| exit.at.as_nanos()),
        }
    }
}

/// One direction of a link.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct LinkTotal {
    pub from: String,
    pub to: String,
    pub frames: u64,
    pub bytes: u64,
    pub max_queue_frames: u64,
    pub mean_queue_frames: f64,
    pub marked: u64,
    pub corrupted: u64,
    pub collisions: u64,
    pub retries: u64,
    pub dropped: LinkDrops,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct LinkDrops {
    pub loss: u64,
    pub queue: u64,
    pub down: u64,
}
