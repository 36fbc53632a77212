//! The bytes of the nodes' software and disks: vtctl's end of [`vtsim_protocol::storage`].

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::{Mutex, MutexGuard, PoisonError};

use vtsim_disk::blkif::MAX_REQUEST_BYTES;
use vtsim_disk::{DiskId, Disks, Medium};
use vtsim_netmodel::draw_named;
use vtsim_plan::{Image, NodeId, Scenario};
use vtsim_protocol::daemon::Event;
use vtsim_protocol::framing::Decoder;
use vtsim_protocol::shell::Tools;
use vtsim_protocol::storage::{Access, Order, TOOLS_OFFSET, Volume};
use vtsim_rig::Parts;
use vtsim_software::{Erofs, make_ext4, stage_tools};
use vtsim_undo::{Held, Number, Rewind};

use crate::sparse::SparseFile;
use vtsim_results::RunError;

const KEEP_DISKS: &str = "keep the nodes' disks in TMPDIR";
/// Each set of a shell's tools has this much of the software's device.
const TOOLS_BYTES: u64 = 8 << 30;
const MAX_TOOL_SETS: usize = 32;

pub struct Storage {
    /// For each of the scenario's images.
    software: Vec<Option<Erofs>>,
    /// Which of those each node has.
    images: Vec<usize>,
    /// Those of the shells so far, each with what it is made of. Every node sees them all.
    tools: Vec<(Image, Erofs)>,
    disks: Disks<DisksFile>,
    /// By their nodes, and their places among the node's.
    disk_ids: BTreeMap<(NodeId, u8), DiskId>,
}

/// One temporary file with no name has the blocks of all the disks.
struct DisksFile(File);

impl Medium for DisksFile {
    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.0.read_exact_at(bytes, offset)
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.write_all_at(bytes, offset)
    }
}

/// A panic in another thread ends the run anyway.
pub fn lock(storage: &Mutex<Storage>) -> MutexGuard<'_, Storage> {
    storage.lock().unwrap_or_else(PoisonError::into_inner)
}

fn seed_of(scenario: &Scenario, node: NodeId, disk: u8) -> u64 {
    let node = scenario.node(node);
    draw_named(
        scenario.seed,
        &["disk", &node.name, &node.disks[usize::from(disk)].path],
    )
}

impl Storage {
    /// Makes the disks of the `present` nodes.
    pub fn new(
        scenario: &Scenario,
        present: &[NodeId],
        parts: &Parts,
        software: Vec<Option<Erofs>>,
    ) -> Result<Self, RunError> {
        let file = tempfile::tempfile().map_err(RunError::io(KEEP_DISKS))?;
        let mut disks = Disks::new(DisksFile(file));
        let (mut disk_ids, mut blanks) = (BTreeMap::new(), BTreeMap::new());
        for &id in present {
            for (index, disk) in (0..).zip(&scenario.node(id).disks) {
                let blank = match blanks.entry(disk.size_mib) {
                    Entry::Occupied(made) => *made.get(),
                    Entry::Vacant(place) => {
                        let blank = *place.insert(disks.add_blank());
                        SparseFile(make_ext4(parts, disk.size_mib)?)
                            .for_each_run(|offset, bytes| disks.write_blank(blank, offset, bytes))
                            .map_err(RunError::io(KEEP_DISKS))?;
                        blank
                    }
                };
                let seed = seed_of(scenario, id, index);
                disk_ids.insert((id, index), disks.add(blank, disk.on_crash, seed));
            }
        }
        let images = scenario.nodes_with_ids();
        Ok(Self {
            software,
            images: images.map(|(id, _)| scenario.group_of(id).image).collect(),
            tools: Vec::new(),
            disks,
            disk_ids,
        })
    }

    /// For a run of another `scenario`, with the same nodes and sizes of disks. No power cut must
    /// have drawn from the old seed yet.
    pub fn configure(&mut self, scenario: &Scenario) {
        self.tools.clear();
        for (&(node, index), &id) in &self.disk_ids {
            let on_crash = scenario.node(node).disks[usize::from(index)].on_crash;
            self.disks
                .configure(id, on_crash, seed_of(scenario, node, index));
        }
    }

    /// Forgets the sets of programs that came after all of these.
    pub fn keep_tools<'t>(&mut self, used: impl Iterator<Item = &'t Tools>) {
        let places = used.map(|tools| (tools.offset - TOOLS_OFFSET) / TOOLS_BYTES);
        let count = places.max().map_or(0, |last| last + 1);
        self.tools.truncate(count.try_into().unwrap_or(usize::MAX));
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
            let image = self.images.get(order.node.index());
            let software = image.and_then(|&image| self.software[image].as_ref());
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
        let id = *(self.disk_ids.get(&(order.node, index))).ok_or_else(unknown)?;
        let result = match order.access {
            Access::Read { offset, .. } => self.disks.read(id, offset, answer),
            Access::Write { offset, bytes } => self.disks.write(id, offset, &bytes),
            Access::CutPower => self.disks.cut_power(id),
            Access::Flush => {
                self.disks.flush(id);
                Ok(())
            }
        };
        result.map_err(RunError::io(KEEP_DISKS))
    }

    /// Gives `record` all that is on the disks which the `scenario` saves.
    pub fn save(
        &self,
        scenario: &Scenario,
        mut record: impl FnMut(Event) -> Result<(), RunError>,
    ) -> Result<(), RunError> {
        for (&(node, disk), &id) in &self.disk_ids {
            if !scenario.node(node).disks[usize::from(disk)].save {
                continue;
            }
            for (offset, length) in self.disks.extents(id) {
                let mut bytes = vec![0; length];
                (self.disks.read(id, offset, &mut bytes)).map_err(RunError::io(KEEP_DISKS))?;
                record(Event::SavedDisk {
                    node,
                    disk,
                    offset,
                    bytes,
                })?;
            }
        }
        Ok(())
    }
}

impl Rewind for Storage {
    type Error = RunError;

    fn checkpoint(&mut self, number: Number) -> Result<(), RunError> {
        self.disks.checkpoint(number);
        Ok(())
    }

    fn rewind(&mut self, number: Number) -> Result<(), RunError> {
        self.disks.rewind(number);
        Ok(())
    }

    fn forget(&mut self, number: Number) -> Result<(), RunError> {
        self.disks.forget(number);
        Ok(())
    }

    fn held(&self) -> Held {
        self.disks.held()
    }
}
