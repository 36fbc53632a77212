//! A rig that may only go as far as vtctl has granted: one rank of several, one in lockstep with
//! another simulator, or one that is held to the wall clock.
//!
//! At the end of each grant the daemon sends a [`Window`], and every clock stands until the next.

use serde::{Deserialize, Serialize};
use vtsim_plan::{NodeId, Rank, Vertex, VirtualTime, Way};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Leash {
    /// The rig is the whole run.
    Alone,
    /// Every frame leaves as a parcel, and may come back as others.
    Simulator,
    /// With the rank of each vertex. The run ends when a grant says so, or at its stop.
    Rank { own: Rank, ranks: Vec<Rank> },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Window {
    pub end: VirtualTime,
    /// The rig sends nothing before this, unless a parcel makes it.
    pub quiet_until: VirtualTime,
    /// When the last of its `run`s ended, once all have; 0 if it has none.
    pub runs_ended: Option<VirtualTime>,
    pub parcels: Vec<Parcel>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    /// None ends the run where it stands.
    pub until: Option<VirtualTime>,
    /// None arrives before the end of the last window.
    pub parcels: Vec<Parcel>,
}

/// A packet on its way out of a rig, or into one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Parcel {
    pub rank: Rank,
    pub arrives: VirtualTime,
    pub way: Way,
    pub bytes: u32,
    pub targets: Vec<Vertex>,
    /// None for a flow's.
    pub cargo: Option<Cargo>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cargo {
    pub from: NodeId,
    pub sent: VirtualTime,
    #[serde(with = "serde_bytes")]
    pub frame: Vec<u8>,
}
