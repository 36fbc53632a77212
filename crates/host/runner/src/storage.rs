//! The bytes of the nodes' software and disks: vtctl's end of [`vtsim_protocol::storage`].

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use vtsim_disk::blkif::MAX_REQUEST_BYTES;
use vtsim_disk::{Contents, Medium};
use vtsim_netmodel::draw_named;
use vtsim_plan::{Image, NodeId, Scenario};
use vtsim_protocol::daemon::Event;
use vtsim_protocol::framing::Decoder;
use vtsim_protocol::shell::Tools;
use vtsim_protocol::storage::{Access, Order, TOOLS_OFFSET, Volume};
use vtsim_rig::Parts;
use vtsim_software::{Erofs, make_ext4, stage_tools};

use crate::sparse::SparseFile;
use vtsim_results::RunError;

const KEEP_DISKS: &str = "keep the nodes' disks in TMPDIR";
/// Each set of a shell's tools has this much of the software's device.
const TOOLS_BYTES: u64 = 8 << 30;
const MAX_TOOL_SETS: usize = 32;

pub struct Storage<'a> {
    scenario: &'a Scenario,
    /// For each of the scenario's images.
    software: Arc<[Option<Erofs>]>,
    /// Those of the shells so far, each with what it is made of. Every node sees them all.
    tools: Vec<(Image, Erofs)>,
    /// They are temporary files with no name.
    disks: BTreeMap<(NodeId, u8), Contents<SparseFile>>,
}

/// The first is an error of the disk's own files.
enum SaveError {
    Io(io::Error),
    Run(RunError),
}

impl From<io::Error> for SaveError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// A panic in another thread ends the run anyway.
pub fn lock<'m, 'a>(storage: &'m Mutex<Storage<'a>>) -> MutexGuard<'m, Storage<'a>> {
    storage.lock().unwrap_or_else(PoisonError::into_inner)
}

fn copy_of(original: &SparseFile) -> io::Result<SparseFile> {
    let mut copy = SparseFile(tempfile::tempfile()?);
    original.for_each_run(|offset, bytes| copy.write(offset, bytes))?;
    Ok(copy)
}

fn seed_of(scenario: &Scenario, node: NodeId, disk: u8) -> u64 {
    let node = scenario.node(node);
    draw_named(
        scenario.seed,
        &["disk", &node.name, &node.disks[usize::from(disk)].path],
    )
}

impl<'a> Storage<'a> {
    /// Makes the disks of the `present` nodes.
    pub fn new(
        scenario: &'a Scenario,
        present: &[NodeId],
        parts: &Parts,
        software: Vec<Option<Erofs>>,
    ) -> Result<Self, RunError> {
        // A thousand disks are more open files than the usual soft limit.
        getrlimit(Resource::RLIMIT_NOFILE)
            .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most))
            .ok();
        let (mut disks, mut blanks) = (BTreeMap::new(), BTreeMap::new());
        for &id in present {
            let node = scenario.node(id);
            for (index, disk) in (0..).zip(&node.disks) {
                let blank = match blanks.entry(disk.size_mib) {
                    Entry::Occupied(made) => made.into_mut(),
                    Entry::Vacant(place) => {
                        place.insert(SparseFile(make_ext4(parts, disk.size_mib)?))
                    }
                };
                let medium = copy_of(blank).map_err(RunError::io(KEEP_DISKS))?;
                let undo_log = tempfile::tempfile().map_err(RunError::io(KEEP_DISKS))?;
                let seed = seed_of(scenario, id, index);
                let contents = Contents::new(medium, SparseFile(undo_log), disk.on_crash, seed);
                disks.insert((id, index), contents);
            }
        }
        Ok(Self {
            scenario,
            software: software.into(),
            tools: Vec::new(),
            disks,
        })
    }

    /// A copy as it is now, for a run of `scenario`, which has the same nodes.
    pub fn branch<'b>(&self, scenario: &'b Scenario) -> Result<Storage<'b>, RunError> {
        let copy = |(&(node, disk), contents): (_, &Contents<SparseFile>)| {
            Ok((
                (node, disk),
                contents.branch(copy_of, seed_of(scenario, node, disk))?,
            ))
        };
        let disks: io::Result<_> = self.disks.iter().map(copy).collect();
        Ok(Storage {
            scenario,
            software: self.software.clone(),
            tools: Vec::new(),
            disks: disks.map_err(RunError::io(KEEP_DISKS))?,
        })
    }

    /// Puts these programs and files of the host's where a node can mount them.
    pub fn add_tools(&mut self, image: &Image) -> Result<Tools, String> {
        let place = self.tools.iter().position(|(other, _)| other == image);
        let place = place.unwrap_or(self.tools.len());
        if place == MAX_TOOL_SETS {
            return Err(format!(
                "this run has had {MAX_TOOL_SETS} sets of programs already"
            ));
        } else if place == self.tools.len() {
            let files = stage_tools(image).map_err(|error| error.to_string())?;
            self.tools.push((image.clone(), files));
        }
        let names = (image.programs.iter()).filter_map(|path| path.file_name()?.to_str());
        Ok(Tools {
            offset: TOOLS_OFFSET + place as u64 * TOOLS_BYTES,
            names: names.map(String::from).collect(),
        })
    }

    fn read_tools(&self, offset: u64, answer: &mut [u8]) -> Result<(), RunError> {
        let place = usize::try_from(offset / TOOLS_BYTES).ok();
        match place.and_then(|place| self.tools.get(place)) {
            Some((_, files)) => Ok(files.read(offset % TOOLS_BYTES, answer)?),
            None => Ok(()),
        }
    }

    /// Carries out one call of the daemon's, and returns its answer.
    pub fn serve(&mut self, call: &[u8]) -> Result<Vec<u8>, RunError> {
        let (mut orders, mut answer) = (Decoder::default(), Vec::new());
        orders.push(call);
        while let Some(order) = orders.pop::<Order>()? {
            if let Access::Read { length, .. } = order.access {
                answer = vec![0; MAX_REQUEST_BYTES.min(length as usize)];
            }
            self.carry_out(order, &mut answer)?;
        }
        Ok(answer)
    }

    fn carry_out(&mut self, order: Order, answer: &mut [u8]) -> Result<(), RunError> {
        let unknown = || RunError::Failed("the daemon asked for a disk that is not there".into());
        let Volume::Disk(index) = order.volume else {
            let id = Some(order.node).filter(|id| id.index() < self.scenario.nodes.len());
            let software =
                id.and_then(|id| self.software[self.scenario.group_of(id).image].as_ref());
            return match order.access {
                Access::Read { offset, .. } if offset >= TOOLS_OFFSET => {
                    self.read_tools(offset - TOOLS_OFFSET, answer)
                }
                Access::Read { offset, .. } => {
                    Ok(software.ok_or_else(unknown)?.read(offset, answer)?)
                }
                _ => Ok(()),
            };
        };
        let disk = self
            .disks
            .get_mut(&(order.node, index))
            .ok_or_else(unknown)?;
        let result = match order.access {
            Access::Read { offset, .. } => disk.read(offset, answer),
            Access::Write { offset, bytes } => disk.write(offset, &bytes),
            Access::CutPower => disk.cut_power(),
            Access::Flush => {
                disk.flush();
                Ok(())
            }
        };
        result.map_err(RunError::io(KEEP_DISKS))
    }

    /// Gives `record` all that is on the disks which are to be saved.
    pub fn save(
        &self,
        mut record: impl FnMut(Event) -> Result<(), RunError>,
    ) -> Result<(), RunError> {
        for (&(node, disk), contents) in &self.disks {
            if !self.scenario.node(node).disks[usize::from(disk)].save {
                continue;
            }
            let saved = contents.medium().for_each_run(|offset, bytes| {
                let bytes = bytes.into();
                record(Event::SavedDisk {
                    node,
                    disk,
                    offset,
                    bytes,
                })
                .map_err(SaveError::Run)
            });
            saved.map_err(|error| match error {
                SaveError::Io(error) => RunError::io(KEEP_DISKS)(error),
                SaveError::Run(error) => error,
            })?;
        }
        Ok(())
    }
}
