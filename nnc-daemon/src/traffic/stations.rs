//! Each node's domain and interface, and the due time that Xen has for it.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use nsx_abi::VirtualTime;
use nsx_abi::control::{DomainReading, Op};
use vtsim_libxc::DomainId;
use vtsim_plan::NodeId;

use crate::bridge::Vif;
use crate::clocks::Clocks;

pub struct Station {
    pub domain: DomainId,
    pub vif: Vif,
    /// Frames that have been let through to it.
    pub released: u64,
    due: VirtualTime,
}

#[derive(Default)]
pub struct Stations {
    pub by_node: BTreeMap<NodeId, Station>,
    by_interface: BTreeMap<u32, NodeId>,
    by_due: BTreeSet<(VirtualTime, NodeId)>,
}

impl Stations {
    pub fn add(&mut self, id: NodeId, domain: DomainId, vif: Vif) {
        self.by_interface.insert(vif.index, id);
        self.by_node.insert(
            id,
            Station {
                domain,
                vif,
                released: 0,
                // Whatever Xen has, it is told afresh.
                due: VirtualTime::ZERO,
            },
        );
    }

    pub fn remove(&mut self, id: NodeId) -> Result<Station> {
        let station = self
            .by_node
            .remove(&id)
            .context("the node is not connected")?;
        self.by_interface.remove(&station.vif.index);
        self.by_due.remove(&(station.due, id));
        Ok(station)
    }

    pub fn at(&self, interface: u32) -> Option<NodeId> {
        self.by_interface.get(&interface).copied()
    }

    /// The nodes whose due time has come.
    pub fn due_by(&self, now: VirtualTime) -> impl Iterator<Item = NodeId> {
        self.by_due
            .iter()
            .take_while(move |(due, _)| *due <= now)
            .map(|(_, id)| *id)
    }

    /// Tells Xen if the time is new, or if the caller `wants_reading` of the node's clock.
    pub fn set_due(
        &mut self,
        clocks: &Clocks,
        id: NodeId,
        due: VirtualTime,
        wants_reading: bool,
    ) -> Result<Option<DomainReading>> {
        let Some(station) = self
            .by_node
            .get_mut(&id)
            .filter(|station| wants_reading || station.due != due)
        else {
            return Ok(None);
        };
        self.by_due.remove(&(station.due, id));
        self.by_due.insert((due, id));
        station.due = due;
        Ok(Some(
            clocks
                .domain(Op::SetDue, station.domain, due.as_nanos())?
                .reading,
        ))
    }
}
