//! A rig that may only go as far as vtctl has granted: one rank of several, one in lockstep with
//! another simulator, or one that is held to the wall clock.
//!
//! At the end of each grant the daemon sends a [`Window`], and every clock stands until the next.

use serde::{Deserialize, Serialize};
use vtsim_plan::{PortSignal, RemotePacket, VirtualTime};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Window {
    pub end: VirtualTime,
    /// The rig sends nothing before this, unless a packet from outside makes it.
    pub quiet_until: VirtualTime,
    /// When the last of its `run`s ended, once all have; 0 if it has none.
    pub runs_ended: Option<VirtualTime>,
    pub packets: Vec<RemotePacket>,
    pub signals: Vec<PortSignal>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    /// None ends the run where it stands.
    pub until: Option<VirtualTime>,
    /// None arrives before the end of the last window.
    pub packets: Vec<RemotePacket>,
    /// Those of all ranks.
    pub signals: Vec<PortSignal>,
}
