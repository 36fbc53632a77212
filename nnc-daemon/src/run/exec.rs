//! The commands of `vtctl exec` that have not ended, and who waits for each.

use std::collections::BTreeMap;

use anyhow::Result;
use vtsim_plan::{NodeId, VirtualTime};
use vtsim_protocol::daemon::ExecNews;

use crate::clients::Asker;
use crate::clocks::Clocks;

#[derive(Default)]
pub struct Execs {
    /// The node is in the key, so that no agent can speak for another's command.
    askers: BTreeMap<(NodeId, u64), Asker>,
    next_number: u64,
    /// The time that the clocks are being brought to, for a command to begin.
    awaited: Option<VirtualTime>,
}

impl Execs {
    pub fn is_empty(&self) -> bool {
        self.askers.is_empty()
    }

    /// Whether every clock stands at one time. If not, the wait for that begins.
    pub fn may_begin(&mut self, clocks: &dyn Clocks) -> Result<bool> {
        let furthest = clocks.pause()?;
        self.awaited = (clocks.sys_lvt()? < furthest).then_some(furthest);
        Ok(self.awaited.is_none())
    }

    pub fn waits_until(&self) -> VirtualTime {
        self.awaited.unwrap_or(VirtualTime::NEVER)
    }

    /// Returns whether the wait is over just now.
    pub fn end_wait(&mut self, now: VirtualTime) -> bool {
        self.awaited.take_if(|awaited| *awaited <= now).is_some()
    }

    /// Returns the number by which the agent is to know the command.
    pub fn begin(&mut self, node: NodeId, asker: Asker) -> u64 {
        let number = self.next_number;
        self.next_number += 1;
        self.askers.insert((node, number), asker);
        number
    }

    pub fn forward(&self, node: NodeId, number: u64, output: ExecNews) {
        if let Some(asker) = self.askers.get(&(node, number)) {
            asker.tell(output);
        }
    }

    /// Tells the asker the exit status, and returns it for its answer.
    pub fn end(&mut self, node: NodeId, number: u64, status: u8) -> Option<Asker> {
        let asker = self.askers.remove(&(node, number))?;
        asker.tell(ExecNews::Exited(status));
        Some(asker)
    }

    /// Gives up on the commands in each node that `is_lost`. Returns whether there was one.
    pub fn abandon(&mut self, is_lost: impl Fn(NodeId) -> bool) -> bool {
        let mut was_any = false;
        for (_, asker) in self.askers.extract_if(.., |&(node, _), _| is_lost(node)) {
            asker.give_up("the node stopped before the command ended");
            was_any = true;
        }
        was_any
    }
}
