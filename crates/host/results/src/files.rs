//! The names in the folders, and how to read a JSON file there.

use std::fmt::{Debug, Display};
use std::fs;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use vtsim_protocol::agent::Stream;

/// Of all three kinds of folder. New keys and columns leave it as it is.
pub const FORMAT: u32 = 1;

/// Each marks a folder of results, and is locked while they are being written.
pub const RUN_MARKER: &str = ".vtsim-run";
pub const SEARCH_MARKER: &str = ".vtsim-search";
pub const SWEEP_MARKER: &str = ".vtsim-sweep";

pub const REPORT: &str = "report.html";

// In a run's folder.
pub const SUMMARY: &str = "summary.json";
pub const SCENARIO: &str = "scenario.json";
pub const LINKS: &str = "links.csv";
pub const DELAYS: &str = "delays.csv";
pub const EVENTS: &str = "events.csv";
pub const FRAMES: &str = "frames.csv";
pub const TCP: &str = "tcp.csv";
pub const PROGRESS: &str = "progress.csv";
pub const RIG_LOG: &str = "rig.log";
pub const SIMULATOR_LOG: &str = "simulator.log";
pub const SOCKET: &str = "control.sock";
pub const NODES: &str = "nodes";

// In a node's folder.
pub const TIMES: &str = "times.csv";
pub const OUT: &str = "out";
pub const DISKS: &str = "disks";
pub const CORES: &str = "cores";

// In a search's folder.
pub const EXPLORE: &str = "explore.json";
pub const RUNS: &str = "runs.csv";
pub const FAILURES: &str = "failures";
/// The scenario of a run in which the rig failed.
pub const BROKEN: &str = "error.toml";
/// Has the earlier searches that found a failure, by number.
pub const EARLIER_SEARCHES: &str = "earlier";

// In a sweep's folder.
pub const SWEEP: &str = "sweep.json";
pub const SWEEP_TABLE: &str = "sweep.csv";
pub const SWEEP_RUNS: &str = "runs";

/// The file of a stream, in its node's folder.
pub fn of_stream(stream: Stream) -> String {
    match stream {
        Stream::Stdout => "stdout".into(),
        Stream::Console => "console.log".into(),
        Stream::Service(index) => format!("services/{}.log", u32::from(index) + 1),
        _ => "stderr".into(),
    }
}

/// The streams that have files, for a node with this many services.
pub fn streams(services: usize) -> impl Iterator<Item = Stream> {
    let services = (0..).take(services).map(Stream::Service);
    [Stream::Stdout, Stream::Stderr]
        .into_iter()
        .chain(services)
        .chain([Stream::Console])
}

#[derive(Debug, thiserror::Error)]
#[error("cannot read {}: {cause}", path.display())]
pub struct Unreadable {
    path: PathBuf,
    cause: String,
}

pub fn unreadable<E: Display>(path: &Path) -> impl Fn(E) -> Unreadable {
    |error| Unreadable {
        path: path.into(),
        cause: error.to_string(),
    }
}

pub fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T, Unreadable> {
    serde_json::from_slice(&fs::read(path).map_err(unreadable(path))?).map_err(unreadable(path))
}

/// Reads the folder's main file, which says what format the folder has.
pub fn read_main<T: DeserializeOwned>(folder: &Path, name: &str) -> Result<T, Unreadable> {
    #[derive(serde::Deserialize)]
    struct Versioned {
        format: u32,
    }
    let path = folder.join(name);
    let bytes = fs::read(&path).map_err(unreadable(&path))?;
    match serde_json::from_slice(&bytes).map_err(unreadable(&path))? {
        Versioned { format: FORMAT } => serde_json::from_slice(&bytes).map_err(unreadable(&path)),
        Versioned { format } => Err(unreadable(folder)(format!(
            "it has format {format}, and this release reads {FORMAT}"
        ))),
    }
}

/// The name of a plain variant, as a folder has it.
pub fn word(variant: impl Debug) -> String {
    format!("{variant:?}").to_lowercase()
}
