//! The parts of a run's folder that the report uses.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::ReportError;
use crate::findings::{Assertion, Failure};

/// The names in a run's folder.
pub mod files {
    pub const SUMMARY: &str = "summary.json";
    pub const SCENARIO: &str = "scenario.json";
    pub const LINKS: &str = "links.csv";
    pub const DELAYS: &str = "delays.csv";
    pub const EVENTS: &str = "events.csv";
    pub const PROGRESS: &str = "progress.csv";
    pub const REPORT: &str = "report.html";
    pub const NODES: &str = "nodes";
    /// In a node's folder.
    pub const TIMES: &str = "times.csv";
    /// These are in the folder of a search, or of a sweep.
    pub const EXPLORE: &str = "explore.json";
    pub const RUNS: &str = "runs.csv";
    pub const SWEEP: &str = "sweep.json";
    pub const SWEEP_TABLE: &str = "sweep.csv";
}

const FORMAT: u32 = 1;

pub struct Run {
    pub path: PathBuf,
    pub summary: Summary,
    pub scenario: Scenario,
    pub events: Vec<Event>,
}

#[derive(Deserialize)]
pub struct Summary {
    format: u32,
    pub outcome: String,
    pub error: Option<String>,
    #[serde(default)]
    pub warnings: Vec<String>,
    #[serde(default)]
    pub failures: Vec<Failure>,
    #[serde(default)]
    pub assertions: Vec<Assertion>,
    pub seed: u64,
    pub scheduler: String,
    pub rig: String,
    pub virtual_ns: u64,
    pub wall_s: BTreeMap<String, f64>,
    pub nodes: BTreeMap<String, NodeResult>,
    pub frames: Frames,
    pub links: Vec<LinkTotal>,
}

#[derive(Clone, Default, Deserialize)]
pub struct NodeResult {
    pub exit: Option<u8>,
    pub ended_ns: Option<u64>,
    pub cpu_ns: u64,
    pub state: String,
    pub lvt_ns: u64,
    pub fault: Option<String>,
    /// Empty in a folder from a release that did not record them.
    #[serde(default)]
    pub services: Vec<ServiceResult>,
    #[serde(default)]
    pub oom_kills: u64,
    pub setup: Option<ServiceResult>,
    #[serde(default)]
    pub metrics: BTreeMap<String, f64>,
}

#[derive(Clone, Deserialize)]
pub struct ServiceResult {
    pub exit: Option<u8>,
    pub ended_ns: Option<u64>,
}

impl ServiceResult {
    pub fn has_failed(&self) -> bool {
        self.exit.is_some_and(|status| status != 0)
    }
}

#[derive(Deserialize)]
pub struct Frames {
    pub sent: u64,
    pub delivered: u64,
    pub in_flight: u64,
    pub late: u64,
    pub max_error_ns: u64,
    pub dropped: BTreeMap<String, u64>,
}

#[derive(Deserialize)]
pub struct LinkTotal {
    pub from: String,
    pub to: String,
    pub bytes: u64,
    pub max_queue_frames: u64,
    #[serde(default)]
    pub marked: u64,
}

#[derive(Deserialize)]
pub struct Scenario {
    pub sample_ns: u64,
    pub nodes: Vec<Node>,
    pub switches: Vec<Switch>,
    pub links: Vec<Link>,
    pub mesh: Option<Mesh>,
}

#[derive(Deserialize)]
pub struct Node {
    pub name: String,
    pub attach: Option<String>,
    pub position: Option<[f64; 2]>,
    /// The nodes that its radio reaches at time 0.
    #[serde(default)]
    pub in_range: Vec<String>,
    pub start_ns: u64,
    pub run: Option<String>,
    pub expect: u8,
    pub services: Vec<String>,
    #[serde(default)]
    pub tty: bool,
}

#[derive(Deserialize)]
pub struct Switch {
    pub name: String,
}

#[derive(Deserialize)]
pub struct Link {
    pub between: [String; 2],
}

#[derive(Deserialize)]
pub struct Mesh {
    pub latency_ns: u64,
}

#[derive(Deserialize)]
pub struct Event {
    pub time_ns: u64,
    /// Empty for a change to the network.
    pub node: String,
    pub event: String,
}

pub fn unreadable<E: Display>(path: &Path) -> impl Fn(E) -> ReportError {
    |error| ReportError::Unreadable {
        path: path.into(),
        cause: error.to_string(),
    }
}

pub fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T, ReportError> {
    serde_json::from_slice(&fs::read(path).map_err(unreadable(path))?).map_err(unreadable(path))
}

pub fn check_format(folder: &Path, found: u32, known: u32) -> Result<(), ReportError> {
    match found == known {
        true => Ok(()),
        false => Err(unreadable(folder)(format!(
            "it has format {found}, and this release reads {known}"
        ))),
    }
}

impl Run {
    pub fn read(path: &Path) -> Result<Self, ReportError> {
        let summary: Summary = read_json(&path.join(files::SUMMARY))?;
        check_format(path, summary.format, FORMAT)?;
        let mut run = Self {
            path: path.into(),
            summary,
            scenario: read_json(&path.join(files::SCENARIO))?,
            events: Vec::new(),
        };
        let mut events = Vec::new();
        run.for_each_row(files::EVENTS, |event| events.push(event))?;
        run.events = events;
        Ok(run)
    }

    /// A table may be far larger than memory.
    pub fn for_each_row<T: DeserializeOwned>(
        &self,
        name: &str,
        mut take: impl FnMut(T),
    ) -> Result<(), ReportError> {
        let path = self.path.join(name);
        let rows = csv::Reader::from_path(&path)
            .map_err(unreadable(&path))?
            .into_deserialize();
        { rows }.try_for_each(|row| row.map(&mut take).map_err(unreadable(&path)))
    }

    pub fn result(&self, node: &Node) -> NodeResult {
        self.summary
            .nodes
            .get(&node.name)
            .cloned()
            .unwrap_or_default()
    }

    pub fn has_failed(&self, node: &Node) -> bool {
        let result = self.result(node);
        let setup_failed = result.setup.is_some_and(|setup| setup.exit != Some(0));
        setup_failed || node.run.is_some() && result.exit != Some(node.expect)
    }
}

pub fn seconds(nanos: u64) -> f64 {
    nanos as f64 / 1e9
}

/// In the largest unit that it fills.
pub fn duration(nanos: u64) -> String {
    let units = [(1e9, "s"), (1e6, "ms"), (1e3, "µs")];
    let (size, unit) = units
        .into_iter()
        .find(|(size, _)| nanos as f64 >= *size)
        .unwrap_or((1.0, "ns"));
    format!("{} {unit}", (nanos as f64 / size * 1e3).round() / 1e3)
}
