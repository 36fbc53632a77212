//! A rig that may only go as far as vtctl has granted: one rank of several, one in lockstep with
//! another simulator, or one that is held to the wall clock.
//!
//! At the end of each grant the daemon sends a [`Window`], and every clock stands until the next.

use serde::{Deserialize, Serialize};
use vtsim_plan::{Alterations, InterfaceId, Rank, Vertex, VirtualTime, Way};

/// What the rig's clocks are kept in step with.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum SyncMode {
    /// Real time, for `--pace`. No frame leaves the rig.
    WallClock,
    /// Another simulator, which gets every frame and returns those that it delivers.
    Simulator,
    /// The other ranks; `ranks` has the rank of each vertex. The run ends when a grant says so, or at its stop.
    Rank { own: Rank, ranks: Vec<Rank> },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Window {
    pub end: VirtualTime,
    /// The rig sends nothing before this, unless a packet from outside makes it.
    pub quiet_until: VirtualTime,
    /// When the last of its `run`s ended, once all have; 0 if it has none.
    pub runs_ended: Option<VirtualTime>,
    pub packets: Vec<RemotePacket>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    /// None ends the run where it stands.
    pub until: Option<VirtualTime>,
    /// None arrives before the end of the last window.
    pub packets: Vec<RemotePacket>,
}

/// A packet on its way out of a rig, or into one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RemotePacket {
    pub rank: Rank,
    pub arrives: VirtualTime,
    pub way: Way,
    pub bytes: u32,
    /// The hash by which a fair queue tells its flow from others.
    pub flow: u16,
    /// They are not yet in the payload.
    pub alterations: Alterations,
    pub targets: Vec<Vertex>,
    /// None for a packet of a background flow, which has a size but no bytes.
    pub payload: Option<Payload>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Payload {
    pub from: InterfaceId,
    pub sent: VirtualTime,
    #[serde(with = "serde_bytes")]
    pub frame: Vec<u8>,
}
