//! The due time that Xen has for each node. A call costs much under emulation, so Xen is told only
//! of changes.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use nsx_abi::VirtualTime;
use nsx_abi::control::{DomainReading, Op};
use vtsim_libxc::DomainId;
use vtsim_plan::NodeId;

use crate::clocks::Clocks;

struct Entry {
    domain: DomainId,
    due: VirtualTime,
}

/// Why a node is in the next update.
#[derive(PartialEq)]
enum Mark {
    /// Its due time may have changed.
    Stale,
    /// It is about to get a frame, so its clock is wanted too.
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
        self.by_node.insert(id, Entry { domain, due });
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
    /// Returns Xen's reading of each node that it was told about, which every receiving one is.
    pub fn update(
        &mut self,
        clocks: &dyn Clocks,
        now: VirtualTime,
        mut next_due: impl FnMut(NodeId) -> VirtualTime,
    ) -> Result<BTreeMap<NodeId, DomainReading>> {
        for &(_, id) in self.by_time.iter().take_while(|(due, _)| *due <= now) {
            self.marked.entry(id).or_insert(Mark::Stale);
        }
        let mut readings = BTreeMap::new();
        for (id, mark) in std::mem::take(&mut self.marked) {
            let due = next_due(id).max(now);
            // A node on another rank has no entry.
            if let Some(entry) = self.by_node.get_mut(&id)
                && (mark == Mark::Receiving || entry.due != due)
            {
                self.by_time.remove(&(entry.due, id));
                self.by_time.insert((due, id));
                entry.due = due;
                let call = clocks.domain(Op::SetDue, entry.domain, due.as_nanos())?;
                readings.insert(id, call.reading);
            }
        }
        Ok(readings)
    }

    /// Lets every clock run on without waiting for a frame.
    pub fn clear(&mut self, clocks: &dyn Clocks) -> Result<()> {
        self.marked = self.by_node.keys().map(|&id| (id, Mark::Stale)).collect();
        self.update(clocks, VirtualTime::ZERO, |_| VirtualTime::NEVER)?;
        Ok(())
    }
}
