//! What joins a run to things outside one rig: other ranks, another simulator, real interfaces.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::{NodeId, Span};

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

/// Another simulator that is the network.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Simulator {
    /// A `/bin/sh` script, to be run in `folder`.
    pub command: String,
    pub folder: PathBuf,
}

/// Where real frames enter and leave the model.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Portal {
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Device {
    pub name: String,
    /// The file of a network namespace other than our own.
    pub namespace: Option<PathBuf>,
}
