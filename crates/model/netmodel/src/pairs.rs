//! Which pairs of nodes on the mesh or the air have a pipe.
//!
//! A pair gets one when it is first needed. Once there are many, the idle ones are taken back, so
//! that their number follows the traffic and not the square of the nodes. The pair's next pipe goes
//! on with the same random draws.

use std::collections::{BTreeMap, BTreeSet};

use vtsim_plan::{NodeId, VirtualTime};

use crate::pipe::{Pipe, PipeId};
use crate::wire::Progress;

/// Up to this many, every pipe is kept. That is enough for all the pairs of 256 nodes.
const MAX_KEPT: usize = 1 << 16;

pub struct Pairs {
    /// These two are by receiver, and then by sender.
    pipes: Vec<BTreeMap<NodeId, PipeId>>,
    /// Of the wires that had drawn when they were taken back.
    progress: Vec<BTreeMap<NodeId, Progress>>,
    count: usize,
    /// Those that an event has changed, which stay.
    pub retuned: BTreeSet<PipeId>,
    /// Those that have been taken back, and that no pair has.
    spare: Vec<PipeId>,
}

impl Pairs {
    pub fn new(nodes: usize) -> Self {
        Self {
            pipes: vec![BTreeMap::new(); nodes],
            progress: vec![BTreeMap::new(); nodes],
            count: 0,
            retuned: BTreeSet::new(),
            spare: Vec::new(),
        }
    }

    pub fn get(&self, sender: NodeId, receiver: NodeId) -> Option<PipeId> {
        self.pipes[receiver.index()].get(&sender).copied()
    }

    pub fn leading_to(&self, receiver: NodeId) -> impl ExactSizeIterator<Item = PipeId> {
        self.pipes[receiver.index()].values().copied()
    }

    /// Puts the pair's new pipe among all the `pipes`.
    pub fn add(
        &mut self,
        [sender, receiver]: [NodeId; 2],
        mut pipe: Pipe,
        pipes: &mut Vec<Pipe>,
    ) -> PipeId {
        if let Some(progress) = self.progress[receiver.index()].remove(&sender) {
            pipe.wire.resume(progress);
        }
        let id = self.spare.pop().unwrap_or(PipeId(pipes.len()));
        match pipes.get_mut(id.0) {
            Some(spare) => *spare = pipe,
            None => pipes.push(pipe),
        }
        self.pipes[receiver.index()].insert(sender, id);
        self.count += 1;
        id
    }

    pub fn reseed(&mut self) {
        for progress in self.progress.iter_mut().flat_map(BTreeMap::values_mut) {
            progress.reseed();
        }
    }

    /// Call it between two sampling periods. `in_use` are the pipes that packets have last entered.
    pub fn take_back_idle(
        &mut self,
        pipes: &[Pipe],
        in_use: impl Iterator<Item = PipeId>,
        now: VirtualTime,
    ) {
        if self.count <= MAX_KEPT {
            return;
        }
        let mut must_stay = vec![false; pipes.len()];
        for id in in_use.chain(self.retuned.iter().copied()) {
            must_stay[id.0] = true;
        }
        for (senders, progress) in self.pipes.iter_mut().zip(&mut self.progress) {
            let is_idle =
                |_: &NodeId, id: &mut PipeId| !must_stay[id.0] && pipes[id.0].wire.is_empty_at(now);
            for (sender, id) in senders.extract_if(.., is_idle) {
                progress.extend(pipes[id.0].wire.progress().map(|it| (sender, it)));
                self.spare.push(id);
                self.count -= 1;
            }
        }
    }
}
