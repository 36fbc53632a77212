//! The due time that Xen has for each node. A call costs much under emulation, so Xen is told only
//! of changes.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use nsx_abi::VirtualTime;
use vtsim_libxc::DomainId;
use vtsim_plan::NodeId;

use crate::datapath::DataPath;

struct Entry {
    domain: DomainId,
    /// As Xen has it: the earlier of the next two.
    due: VirtualTime,
    for_frames: VirtualTime,
    for_disks: VirtualTime,
}

/// Why a node is in the next update.
#[derive(PartialEq)]
enum Mark {
    /// Its due time may have changed.
    Stale,
    /// It is about to get a frame, which must follow a call.
    Receiving,
}

#[derive(Default)]
pub struct DueTimes {
    by_node: BTreeMap<NodeId, Entry>,
    by_time: BTreeSet<(VirtualTime, NodeId)>,
    marked: BTreeMap<NodeId, Mark>,
}

impl DueTimes {
    pub fn add(&mut self, id: NodeId, domain: DomainId) {
        // Xen may have any time for a domain that is taken over, so this makes the first one differ.
        let due = VirtualTime::ZERO;
        let entry = Entry {
            domain,
            due,
            for_frames: VirtualTime::NEVER,
            for_disks: VirtualTime::NEVER,
        };
        self.by_node.insert(id, entry);
    }

    pub fn remove(&mut self, id: NodeId) {
        if let Some(entry) = self.by_node.remove(&id) {
            self.by_time.remove(&(entry.due, id));
        }
    }

    pub fn domains(&self) -> Vec<(NodeId, DomainId)> {
        let entries = self.by_node.iter();
        entries.map(|(&id, entry)| (id, entry.domain)).collect()
    }

    pub fn mark_stale(&mut self, id: NodeId) {
        self.marked.entry(id).or_insert(Mark::Stale);
    }

    pub fn mark_receiving(&mut self, id: NodeId) {
        self.marked.insert(id, Mark::Receiving);
    }

    /// Asks `next_due` about the marked nodes, and about those whose time has come by `now`.
    pub fn update(
        &mut self,
        path: &mut impl DataPath,
        now: VirtualTime,
        mut next_due: impl FnMut(NodeId) -> VirtualTime,
    ) -> Result<()> {
        for &(_, id) in self.by_time.iter().take_while(|(due, _)| *due <= now) {
            self.marked.entry(id).or_insert(Mark::Stale);
        }
        while let Some((id, mark)) = self.marked.pop_first() {
            let own = path.own_due_times().filter(|(node, _)| *node == id);
            let own = own.map(|(_, due)| due).fold(VirtualTime::NEVER, Ord::min);
            // A node on another rank has no entry.
            let Some(entry) = self.by_node.get_mut(&id) else {
                continue;
            };
            entry.for_frames = next_due(id).min(own).max(now);
            self.tell(path, id, now, mark == Mark::Receiving || own <= now)?;
            // That was the data path's cue to look again, and to choose another time or none.
            if own <= now {
                self.mark_stale(id);
            }
        }
        Ok(())
    }

    /// When the first request to the node's disks completes.
    pub fn set_for_disks(
        &mut self,
        path: &mut impl DataPath,
        id: NodeId,
        due: VirtualTime,
        now: VirtualTime,
    ) -> Result<()> {
        self.by_node
            .entry(id)
            .and_modify(|entry| entry.for_disks = due);
        self.tell(path, id, now, false)
    }

    fn tell(
        &mut self,
        path: &mut impl DataPath,
        id: NodeId,
        now: VirtualTime,
        even_if_same: bool,
    ) -> Result<()> {
        let Some(entry) = self.by_node.get_mut(&id) else {
            return Ok(());
        };
        let due = entry.for_frames.min(entry.for_disks).max(now);
        if entry.due == due && !even_if_same {
            return Ok(());
        }
        self.by_time.remove(&(entry.due, id));
        if due != VirtualTime::NEVER {
            self.by_time.insert((due, id));
        }
        entry.due = due;
        path.set_due(id, due)
    }

    /// Lets every clock run on without waiting for a frame.
    pub fn clear(&mut self, path: &mut impl DataPath) -> Result<()> {
        self.by_time.clear();
        for (&id, entry) in &mut self.by_node {
            (entry.for_frames, entry.for_disks) = (VirtualTime::NEVER, VirtualTime::NEVER);
            if std::mem::replace(&mut entry.due, VirtualTime::NEVER) != VirtualTime::NEVER {
                path.set_due(id, VirtualTime::NEVER)?;
            }
        }
        Ok(())
    }
}
