//! The time at which each node's clock must stop. Telling Xen costs much under emulation, so only
//! changes come out.

use std::collections::BTreeSet;

use vtsim_plan::{NodeId, VirtualTime};

struct Entry {
    /// The last that came out. None makes the next come out, whatever it is.
    told: Option<VirtualTime>,
    for_frames: VirtualTime,
    /// For its disks, and for news of its links.
    for_devices: VirtualTime,
}

#[derive(Default)]
pub struct DueTimes {
    /// None for a node that is not here.
    by_node: Vec<Option<Entry>>,
    by_time: BTreeSet<(VirtualTime, NodeId)>,
    /// The nodes whose due times may have changed.
    stale: BTreeSet<NodeId>,
    /// It is among them.
    last_marked: Option<NodeId>,
}

impl DueTimes {
    pub fn add(&mut self, id: NodeId) {
        let (for_frames, for_devices) = (VirtualTime::NEVER, VirtualTime::NEVER);
        if self.by_node.len() <= id.index() {
            self.by_node.resize_with(id.index() + 1, || None);
        }
        self.by_node[id.index()] = Some(Entry {
            told: None,
            for_frames,
            for_devices,
        });
    }

    pub fn remove(&mut self, id: NodeId) {
        self.forget(id);
        if let Some(entry) = self.by_node.get_mut(id.index()) {
            *entry = None;
        }
    }

    fn entry(&mut self, id: NodeId) -> Option<&mut Entry> {
        self.by_node.get_mut(id.index())?.as_mut()
    }

    /// Makes the node's next due time come out even if it has not changed.
    pub fn forget(&mut self, id: NodeId) {
        if let Some(told) = self.entry(id).and_then(|entry| entry.told.take()) {
            self.by_time.remove(&(told, id));
        }
    }

    pub fn mark_stale(&mut self, id: NodeId) {
        // Frames come in runs for one node.
        if self.last_marked.replace(id) != Some(id) {
            self.stale.insert(id);
        }
    }

    pub fn mark_reached(&mut self, now: VirtualTime) {
        let reached = self.by_time.iter().take_while(|(due, _)| *due <= now);
        self.stale.extend(reached.map(|(_, id)| id));
    }

    /// A node on another rank has no due time here, and is passed over.
    pub fn pop_stale(&mut self) -> Option<NodeId> {
        self.last_marked = None;
        let is_here = |id: &NodeId| matches!(self.by_node.get(id.index()), Some(Some(_)));
        std::iter::from_fn(|| self.stale.pop_first()).find(is_here)
    }

    /// These two return the node's due time if it has changed. None is before `now`.
    pub fn set_for_frames(
        &mut self,
        id: NodeId,
        due: VirtualTime,
        now: VirtualTime,
    ) -> Option<VirtualTime> {
        self.entry(id)?.for_frames = due.max(now);
        self.change(id, now)
    }

    pub fn set_for_devices(
        &mut self,
        id: NodeId,
        due: VirtualTime,
        now: VirtualTime,
    ) -> Option<VirtualTime> {
        self.entry(id)?.for_devices = due;
        self.change(id, now)
    }

    fn change(&mut self, id: NodeId, now: VirtualTime) -> Option<VirtualTime> {
        let entry = self.entry(id)?;
        let due = entry.for_frames.min(entry.for_devices).max(now);
        match entry.told.replace(due) {
            Some(told) if told == due => return None,
            Some(told) => drop(self.by_time.remove(&(told, id))),
            None => {}
        }
        if due != VirtualTime::NEVER {
            self.by_time.insert((due, id));
        }
        Some(due)
    }

    /// Takes every due time away, and returns the nodes that had one.
    pub fn clear(&mut self) -> Vec<NodeId> {
        let never = VirtualTime::NEVER;
        let mut nodes = Vec::from_iter((0..).map(NodeId).take(self.by_node.len()));
        nodes.retain(|&id| {
            self.set_for_frames(id, never, never)
                .or(self.set_for_devices(id, never, never))
                .is_some()
        });
        nodes
    }
}
