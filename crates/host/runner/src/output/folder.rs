//! A run's output folder.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;

use nix::fcntl::posix_fallocate;
use serde::Serialize;
use vtsim_plan::{Disk, Node, Plan, VirtualTime};
use vtsim_protocol::agent::Stream;
use vtsim_report::files::{
    DELAYS, EVENTS, LINKS, NODES, PROGRESS, REPORT, SCENARIO, SUMMARY, TIMES,
};
use vtsim_software::RUN_MARKER;

use super::claim::Claim;
use super::description::describe;
use crate::control::SOCKET;
use crate::error::RunError;
use crate::options::Options;

pub const FRAMES: &str = "frames.csv";
pub const SIMULATOR_LOG: &str = "simulator.log";
/// In a node's folder.
const DISKS: &str = "disks";
const RIG_LOG: &str = "rig.log";
/// Holds room for the summary from the start, so that a full disk still gets one.
const PARTIAL_SUMMARY: &str = ".summary.partial";

/// The folder of the second run of `--verify`.
pub const SECOND_RUN: &str = ".verify";
const RESULTS: [&str; 14] = [
    SUMMARY,
    PARTIAL_SUMMARY,
    SCENARIO,
    REPORT,
    DELAYS,
    EVENTS,
    PROGRESS,
    FRAMES,
    LINKS,
    NODES,
    RIG_LOG,
    SIMULATOR_LOG,
    SOCKET,
    SECOND_RUN,
];

pub struct Folder {
    pub path: PathBuf,
    pub claim: Claim,
}

impl Folder {
    pub fn claim(options: &Options, plan: &Plan) -> Result<Self, RunError> {
        let path = &options.out;
        let folder = Self {
            path: path.into(),
            claim: Claim::take(path, RUN_MARKER, &RESULTS, options.withheld_permissions)?,
        };
        folder.prepare(plan).map_err(RunError::writing(path))?;
        Ok(folder)
    }

    /// Creates the files that the run appends to.
    fn prepare(&self, plan: &Plan) -> io::Result<()> {
        let services: usize = plan.nodes.iter().map(|node| node.services.len()).sum();
        let room =
            (128 << 10) + 1024 * plan.nodes.len() + 128 * services + 512 * plan.network.links.len();
        let partial = File::create(self.path.join(PARTIAL_SUMMARY))?;
        posix_fallocate(partial, 0, room.try_into().map_err(io::Error::other)?)?;
        for node in &plan.nodes {
            fs::create_dir_all(self.out_folder(node))?;
            let services = (0..).take(node.services.len()).map(Stream::Service);
            for stream in services.chain([Stream::Stdout, Stream::Stderr, Stream::Console]) {
                let file = self.output_file(node, stream);
                fs::create_dir_all(file.parent().unwrap_or(&self.path))?;
                File::create(file)?;
            }
            fs::write(self.node_file(node, TIMES), "time_ns,file,bytes\n")?;
        }
        fs::write(self.path.join(SCENARIO), format!("{:#}\n", describe(plan)))
    }

    pub fn rig_log(&self) -> PathBuf {
        self.path.join(RIG_LOG)
    }

    pub fn out_folder(&self, node: &Node) -> PathBuf {
        self.path.join(NODES).join(&node.name).join("out")
    }

    pub fn output_file(&self, node: &Node, stream: Stream) -> PathBuf {
        self.node_file(node, &file_name(stream))
    }

    fn node_file(&self, node: &Node, name: &str) -> PathBuf {
        self.path.join(NODES).join(&node.name).join(name)
    }

    /// Adds to the stream's file, and notes when the node wrote that.
    pub fn append(
        &self,
        node: &Node,
        stream: Stream,
        at: Option<VirtualTime>,
        bytes: &[u8],
    ) -> Result<(), RunError> {
        let append = |name: &str, bytes: &[u8]| {
            let path = self.node_file(node, name);
            let file = File::options().append(true).open(&path);
            file.and_then(|mut file| file.write_all(bytes))
                .map_err(RunError::writing(&path))
        };
        let name = file_name(stream);
        append(&name, bytes)?;
        let time = at.map(|at| at.as_nanos().to_string()).unwrap_or_default();
        append(TIMES, format!("{time},{name},{}\n", bytes.len()).as_bytes())
    }

    /// What is not written stays a hole. The file is private, since files on the disk may be.
    pub fn write_disk(
        &self,
        node: &Node,
        disk: &Disk,
        offset: u64,
        bytes: &[u8],
    ) -> Result<(), RunError> {
        let folder = self.path.join(NODES).join(&node.name).join(DISKS);
        let path = folder.join(disk.file_name());
        let write = || {
            fs::create_dir_all(&folder)?;
            let file = File::options()
                .write(true)
                .create(true)
                .truncate(false)
                .mode(0o600)
                .open(&path)?;
            file.set_len(disk.size_mib << 20)?;
            file.write_all_at(bytes, offset)
        };
        write().map_err(RunError::writing(&path))
    }

    /// The summary appears whole or not at all.
    pub fn write_summary(&self, summary: &impl Serialize) -> Result<(), RunError> {
        let partial = self.path.join(PARTIAL_SUMMARY);
        let path = self.path.join(SUMMARY);
        let write = || {
            let text = serde_json::to_string_pretty(summary)? + "\n";
            let mut file = File::options()
                .write(true)
                .create(true)
                .truncate(false)
                .open(&partial)?;
            file.write_all(text.as_bytes())?;
            file.set_len(text.len() as u64)?;
            fs::rename(&partial, &path)
        };
        write().map_err(RunError::writing(&path))
    }
}

/// In a node's folder.
fn file_name(stream: Stream) -> String {
    match stream {
        Stream::Stdout => "stdout".into(),
        Stream::Console => "console.log".into(),
        Stream::Service(index) => format!("services/{}.log", u32::from(index) + 1),
        _ => "stderr".into(),
    }
}
