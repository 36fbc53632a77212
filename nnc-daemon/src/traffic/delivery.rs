//! Carries out the model's fates, and keeps Xen's due times ahead of them.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use nfq::Verdict;
use nsx_abi::VirtualTime;
use nsx_abi::control::DomainState;
use vtsim_netmodel::{DropReason, Fate, FrameId};
use vtsim_plan::NodeId;

use super::Traffic;

impl Traffic<'_> {
    /// Settles every frame whose time has come.
    pub fn deliver(&mut self, sys_lvt: VirtualTime) -> Result<()> {
        // What is left in the model must not hold up nodes that are winding down.
        if self.is_closed {
            return Ok(());
        }
        self.sys_lvt = sys_lvt;
        let fates: Vec<Fate> = std::iter::from_fn(|| self.model.poll(sys_lvt)).collect();
        for id in self.stations.due_by(sys_lvt) {
            self.touched.entry(id).or_default();
        }
        for fate in &fates {
            if let Fate::Deliver { frame, .. } = fate {
                self.touched.insert(frame.to, true);
            }
        }
        // The clock of each receiver that is running, as Xen has it.
        let mut readings = BTreeMap::new();
        for (id, is_receiving) in std::mem::take(&mut self.touched) {
            let due = self
                .model
                .next_due(id)
                .map_or(VirtualTime::NEVER, |due| due.max(sys_lvt));
            let reading = self.stations.set_due(self.clocks, id, due, is_receiving)?;
            let running = reading.filter(|reading| reading.state == DomainState::Joined as u32);
            readings.extend(running.map(|reading| (id, reading.lvt)));
        }
        fates
            .into_iter()
            .try_for_each(|fate| self.settle(fate, &readings))?;
        self.pack_departures()
    }

    fn settle(&mut self, fate: Fate, readings: &BTreeMap<NodeId, VirtualTime>) -> Result<()> {
        let frame = fate.frame();
        // One that is no longer held was lost with a restarting node.
        let Some(held) = self.held.get_mut(&frame.id) else {
            return Ok(());
        };
        match (fate, readings.get(&frame.to)) {
            (Fate::Duplicate { .. }, _) => {
                held.copies += 1;
                self.ledger.duplicated();
                return Ok(());
            }
            (Fate::Drop { reason, .. }, _) => self.ledger.dropped(held.record, reason),
            (Fate::Deliver { .. }, None) => self.ledger.dropped(held.record, DropReason::Down),
            // It set out before duplication was turned on, so there is nothing to make a copy of.
            _ if held.message.is_none() && held.bytes.is_none() => {
                self.ledger.dropped(held.record, DropReason::Loss)
            }
            (Fate::Deliver { due, .. }, Some(&received)) => {
                self.ledger.delivered(held.record, due, received);
                let station = self
                    .stations
                    .by_node
                    .get_mut(&frame.to)
                    .context("the receiver was just read")?;
                station.released += 1;
                if let Some(bytes) = &held.bytes {
                    self.ledger.capture(frame.to, received, bytes);
                    if held.message.is_none() {
                        self.tap.send(station.vif.index, bytes)?;
                    }
                }
                self.queues.release(held.message.take(), Verdict::Accept)?;
            }
        }
        self.let_go(frame.id)
    }

    /// One copy of the frame has had its last fate here.
    pub(super) fn let_go(&mut self, id: FrameId) -> Result<()> {
        let held = self.held.get_mut(&id).context("the frame was just there")?;
        held.copies -= 1;
        if held.copies == 0 {
            let message = self.held.remove(&id).and_then(|held| held.message);
            self.queues.release(message, Verdict::Drop)?;
        }
        Ok(())
    }
}
