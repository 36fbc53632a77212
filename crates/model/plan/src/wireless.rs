//! One radio channel, and the nodes that share it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{LinkSettings, NodeId, VirtualTime};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Wireless {
    /// The rate is the channel's; the queue is each node's own.
    pub settings: LinkSettings,
    pub reach: Reach,
    /// The nodes that have a radio.
    pub tracks: BTreeMap<NodeId, Track>,
    /// From sender to receiver: dB from each time on. Where there is one, it replaces distance.
    pub path_loss: BTreeMap<(NodeId, NodeId), Vec<(VirtualTime, f64)>>,
    /// The most loss that a frame survives.
    pub budget_db: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reach {
    Metres(f64),
    /// The loss is `reference_db` at 1 m, plus 10 × `exponent` dB for each factor of ten.
    LogDistance {
        reference_db: f64,
        exponent: f64,
    },
}

/// In metres: x, y and the height.
pub type Position = [f64; 3];

pub fn distance(a: Position, b: Position) -> f64 {
    let squares = [0, 1, 2].map(|axis| (a[axis] - b[axis]) * (a[axis] - b[axis]));
    squares.iter().sum::<f64>().sqrt()
}

/// Where a node is at given times, in order. Between them it moves in a straight line.
/// A node with no points has no position.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Track(pub Vec<(VirtualTime, Position)>);

impl Track {
    pub fn position(&self, time: VirtualTime) -> Option<Position> {
        let next = self.0.partition_point(|(at, _)| *at <= time);
        match (
            next.checked_sub(1).map(|last| self.0[last]),
            self.0.get(next),
        ) {
            (Some((left, from)), Some(&(arrives, to))) => {
                let part =
                    left.until(time).as_nanos() as f64 / left.until(arrives).as_nanos() as f64;
                Some([0, 1, 2].map(|axis| from[axis] + (to[axis] - from[axis]) * part))
            }
            (last, first) => last.or(first.copied()).map(|(_, position)| position),
        }
    }
}

impl Wireless {
    pub fn has_radio(&self, node: NodeId) -> bool {
        self.tracks.contains_key(&node)
    }

    pub fn reaches(&self, from: NodeId, to: NodeId, time: VirtualTime) -> bool {
        let listed = self
            .path_loss
            .get(&(from, to))
            .and_then(|steps| steps[..steps.partition_point(|(at, _)| *at <= time)].last());
        if let Some((_, loss_db)) = listed {
            return *loss_db <= self.budget_db;
        }
        let position = |node| self.tracks.get(&node)?.position(time);
        let Some((a, b)) = position(from).zip(position(to)) else {
            return false;
        };
        let metres = distance(a, b);
        match self.reach {
            Reach::Metres(range) => metres <= range,
            Reach::LogDistance {
                reference_db,
                exponent,
            } => reference_db + 10.0 * exponent * metres.max(1.0).log10() <= self.budget_db,
        }
    }
}
