//! What joins a run to things outside one rig: other ranks, another simulator, real interfaces.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::{Alterations, InterfaceId, NodeId, Span, Vertex, VirtualTime};

/// A number among the rigs of one run.
pub type Rank = u16;

/// What a packet crosses from one rank to another by. Every rank's model knows it by this.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Way {
    /// One direction of a link, counted through the network's links.
    Wire(usize),
    /// From one node of the mesh to another.
    Pair(NodeId, NodeId),
    /// Another simulator.
    Outside,
}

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

/// A card at the far end of an interface's link has been set up or down.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PortSignal {
    pub to: InterfaceId,
    pub arrives: VirtualTime,
    pub is_open: bool,
}

/// Another simulator that is the network.
#[derive(Clone, Debug, PartialEq)]
pub struct Simulator {
    /// A `/bin/sh` script, to be run in `folder`.
    pub command: String,
    pub folder: PathBuf,
}

/// Where real frames enter and leave the model.
#[derive(Clone, Debug, PartialEq)]
pub struct Portal {
    pub name: String,
    pub kind: PortalKind,
}

#[derive(Clone, Debug, PartialEq)]
pub enum PortalKind {
    /// A TAP device, which is made if it is missing.
    Tap(Device),
    /// An interface that is there.
    Interface(Device),
    /// Another instance. A frame waits up to `batch` for others to share its datagram.
    Peer {
        listen: SocketAddr,
        peer: SocketAddr,
        batch: Span,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Device {
    pub name: String,
    /// The file of a network namespace other than our own.
    pub namespace: Option<PathBuf>,
}
