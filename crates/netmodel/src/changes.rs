//! Cuts, heals, retunes and partitions.

use vtsim_plan::{LinkChange, NetworkAction};

use crate::pipe::PipeId;
use crate::{DropReason, Model};

impl Model {
    /// Takes effect at the time of the last poll, which must have returned nothing. Poll again
    /// afterwards, for what the change drops.
    pub fn change(&mut self, action: &NetworkAction) {
        match action {
            NetworkAction::Partition(groups) => {
                self.groups.fill(0);
                for (number, group) in (1..).zip(groups) {
                    group
                        .iter()
                        .for_each(|node| self.groups[node.index()] = number);
                }
            }
            NetworkAction::Link([a, b], changes) => {
                for ([from, to], change) in [[*a, *b], [*b, *a]].into_iter().zip(changes.iter()) {
                    for pipe in self.fabric.pipes_between(from, to) {
                        self.retune(pipe, change);
                    }
                }
                self.fabric.forget_routes();
                self.horizon.forget_bounds();
                for (time, slot) in self.agenda.packets().collect::<Vec<_>>() {
                    self.expect(slot, time);
                }
            }
        }
    }

    fn retune(&mut self, id: PipeId, change: &LinkChange) {
        let pipe = &mut self.fabric.pipes[id.0];
        pipe.settings = pipe.settings.with(change);
        if change.capacity.is_some() {
            pipe.transmitter.forget_trace();
        }
        if !pipe.settings.up {
            pipe.cuts += 1;
            let waiting = pipe.queue.clear();
            self.discard_queued(waiting, id, DropReason::Down);
        }
    }
}
