//! A run's output folder.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;

use nix::fcntl::posix_fallocate;
use vtsim_plan::{Disk, Node, Plan, VirtualTime};
use vtsim_protocol::agent::Stream;
use vtsim_results::description::Description;
use vtsim_results::files::{
    self, CORES, DELAYS, DISKS, EVENTS, FRAMES, LINKS, NODES, OUT, PROGRESS, REPORT, RIG_LOG,
    RUN_MARKER, SCENARIO, SIMULATOR_LOG, SOCKET, SUMMARY, TCP, TIMES,
};
use vtsim_results::tables::{Piece, Table};
use vtsim_results::{RunError, Summary};

use crate::claim::Claim;
use crate::lengths::{Lengths, open_to_append};
use crate::options::Options;

/// Holds room for the summary from the start, so that a full disk still gets one.
const PARTIAL_SUMMARY: &str = ".summary.partial";

/// The folder of the second run of `--verify`.
pub const SECOND_RUN: &str = ".verify";
const RESULTS: [&str; 15] = [
    SUMMARY,
    PARTIAL_SUMMARY,
    SCENARIO,
    REPORT,
    DELAYS,
    EVENTS,
    PROGRESS,
    FRAMES,
    LINKS,
    TCP,
    NODES,
    RIG_LOG,
    SIMULATOR_LOG,
    SOCKET,
    SECOND_RUN,
];

pub struct Folder {
    pub path: PathBuf,
    pub claim: Claim,
    pub lengths: Lengths,
}

impl Folder {
    pub fn claim(options: &Options, plan: &Plan) -> Result<Self, RunError> {
        let path = &options.out;
        let folder = Self {
            path: path.into(),
            claim: Claim::take(path, RUN_MARKER, &RESULTS, options.withheld_permissions)?,
            lengths: Lengths::default(),
        };
        folder.prepare(plan).map_err(RunError::writing(path))?;
        Ok(folder)
    }

    /// Creates the files that the run appends to.
    fn prepare(&self, plan: &Plan) -> io::Result<()> {
        let (nodes, network) = (&plan.scenario.nodes, &plan.scenario.network);
        let services: usize = nodes.iter().map(|node| node.services.len()).sum();
        let room = (128 << 10) + 1024 * network.nodes + 128 * services + 512 * network.links.len();
        let partial = File::create(self.path.join(PARTIAL_SUMMARY))?;
        posix_fallocate(partial, 0, room.try_into().map_err(io::Error::other)?)?;
        for portal in &plan.scenario.portals {
            fs::create_dir_all(self.path.join(NODES).join(&portal.name))?;
        }
        for node in nodes {
            fs::create_dir_all(self.out_folder(node))?;
            for stream in files::streams(node.services.len()) {
                let file = self.output_file(node, stream);
                fs::create_dir_all(file.parent().unwrap_or(&self.path))?;
                File::create(file)?;
            }
            Table::<Piece>::create(&self.node_file(node, TIMES))?;
        }
        let description = serde_json::to_string_pretty(&Description::of(plan))?;
        fs::write(self.path.join(SCENARIO), description + "\n")
    }

    pub fn rig_log(&self) -> PathBuf {
        self.path.join(RIG_LOG)
    }

    pub fn out_folder(&self, node: &Node) -> PathBuf {
        self.node_file(node, OUT)
    }

    pub fn core_folder(&self, node: &Node) -> PathBuf {
        self.node_file(node, CORES)
    }

    pub fn output_file(&self, node: &Node, stream: Stream) -> PathBuf {
        self.node_file(node, &files::of_stream(stream))
    }

    fn node_file(&self, node: &Node, name: &str) -> PathBuf {
        self.path.join(NODES).join(&node.name).join(name)
    }

    /// Adds to the stream's file, and notes when the node wrote that.
    pub fn append(
        &mut self,
        node: &Node,
        stream: Stream,
        at: Option<VirtualTime>,
        bytes: &[u8],
    ) -> Result<(), RunError> {
        let (path, times) = (self.output_file(node, stream), self.node_file(node, TIMES));
        (self.lengths.append(&path, bytes)).map_err(RunError::writing(&path))?;
        let piece = Piece {
            time_ns: at.map(|at| at.as_nanos()),
            file: files::of_stream(stream),
            bytes: bytes.len() as u64,
        };
        let noted = (self.lengths.note(&times))
            .and_then(|()| open_to_append(&times))
            .map(Table::new)
            .and_then(|mut table| table.add(piece).and_then(|()| table.flush()));
        noted.map_err(RunError::writing(&times))
    }

    /// What is not written stays a hole. The file is private, since files on the disk may be.
    pub fn write_disk(
        &self,
        node: &Node,
        disk: &Disk,
        offset: u64,
        bytes: &[u8],
    ) -> Result<(), RunError> {
        let folder = self.node_file(node, DISKS);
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
    pub fn write_summary(&self, summary: &Summary) -> Result<(), RunError> {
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
