//! Node events, made while every clock stands at the limit.

use nsx_abi::control::Op;
use rand::Rng;

use crate::machine::Machine;

impl Machine {
    pub fn change_a_node(&mut self) {
        let index = self.random.random_range(0..self.nodes.len());
        let (node, now) = (&mut self.nodes[index], self.dom0.limit);
        let (op, value) = match (node.frozen_at, self.random.random_range(0..10)) {
            _ if node.is_halted => return,
            (Some(_), 0..9) => {
                (node.frozen_at, node.thawed_at) = (None, now);
                self.tally.thaws += 1;
                (Op::Thaw, 0)
            }
            (None, 0..3) => {
                node.frozen_at = Some(now);
                (Op::Freeze, 0)
            }
            (_, 9) if now.as_nanos() > 0 => {
                node.is_halted = true;
                (Op::Halt, 0)
            }
            _ => return self.dilate(index),
        };
        self.control(op, Some(index), value);
    }
}
