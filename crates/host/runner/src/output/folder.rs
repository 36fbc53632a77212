//! A run's output folder. Only what an earlier run wrote is ever removed.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use nix::fcntl::posix_fallocate;
use serde::Serialize;
use vtsim_plan::{Disk, Node, Plan};
use vtsim_protocol::agent::Stream;
use vtsim_report::files::{DELAYS, EVENTS, LINKS, NODES, PROGRESS, REPORT, SCENARIO, SUMMARY};

use super::description::describe;
use crate::control::SOCKET;
use crate::error::RunError;

/// Marks a run's folder, and is locked while the run goes on.
const MARKER: &str = ".vtsim-run";
pub const FRAMES: &str = "frames.csv";
pub const SIMULATOR_LOG: &str = "simulator.log";
/// In a node's folder.
pub const DISKS: &str = "disks";
const RIG_LOG: &str = "rig.log";
/// Holds room for the summary from the start, so that a full disk still gets one.
const PARTIAL_SUMMARY: &str = ".summary.partial";

pub struct Folder {
    pub path: PathBuf,
    _lock: File,
}

impl Folder {
    pub fn claim(path: &Path, plan: &Plan) -> Result<Self, RunError> {
        let refuse = |cause: &str| {
            RunError::BadInput(format!(
                "{} {cause}; choose another with --out",
                path.display()
            ))
        };
        let unusable = |error: io::Error| refuse(&format!("cannot be the run's folder ({error})"));
        fs::create_dir_all(path).map_err(unusable)?;
        let is_empty = fs::read_dir(path).map_err(unusable)?.next().is_none();
        if !is_empty && !path.join(MARKER).is_file() {
            return Err(refuse("is not empty, and is not an earlier run's folder"));
        }
        let lock = File::create(path.join(MARKER)).map_err(unusable)?;
        lock.try_lock()
            .map_err(|_| refuse("belongs to a run that is still going"))?;
        let folder = Self {
            path: path.into(),
            _lock: lock,
        };
        folder.reset(plan).map_err(RunError::writing(path))?;
        Ok(folder)
    }

    /// Removes an earlier run's files, and creates those that this run appends to.
    fn reset(&self, plan: &Plan) -> io::Result<()> {
        for name in [
            SUMMARY,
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
        ] {
            let path = self.path.join(name);
            let removed = if path.is_dir() {
                fs::remove_dir_all(path)
            } else {
                fs::remove_file(path)
            };
            match removed {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                result => result?,
            }
        }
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
        self.path.join(NODES).join(&node.name).join(match stream {
            Stream::Stdout | Stream::ExecStdout(_) => "stdout".into(),
            Stream::Stderr | Stream::ExecStderr(_) => "stderr".into(),
            Stream::Console => "console.log".into(),
            Stream::Service(index) => format!("services/{}.log", u32::from(index) + 1),
        })
    }

    pub fn append(&self, node: &Node, stream: Stream, bytes: &[u8]) -> Result<(), RunError> {
        let path = self.output_file(node, stream);
        let file = File::options().append(true).open(&path);
        file.and_then(|mut file| file.write_all(bytes))
            .map_err(RunError::writing(&path))
    }

    /// What is not written stays a hole.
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
