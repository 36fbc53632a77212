//! What a node's network card knows of its link.

use serde::{Deserialize, Serialize};

use crate::BitRate;

/// What a link with no limit reports, as the driver does before it is told anything.
const UNLIMITED_SPEED_MBIT: u32 = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct CardLink {
    pub has_carrier: bool,
    /// What `ethtool` shows.
    pub speed_mbit: u32,
    /// These two are None where no fixed rate is the card's own.
    pub send_rate: Option<BitRate>,
    pub receive_rate: Option<BitRate>,
    /// Whether the card sends no faster than `send_rate`, so that frames wait in the node's qdisc.
    pub pushes_back: bool,
}

impl Default for CardLink {
    fn default() -> Self {
        Self {
            has_carrier: true,
            speed_mbit: UNLIMITED_SPEED_MBIT,
            send_rate: None,
            receive_rate: None,
            pushes_back: false,
        }
    }
}
