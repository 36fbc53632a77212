//! The nodes' network interfaces, between which frames go.

use serde::{Deserialize, Serialize};

use crate::{Mac, NodeId, Vertex};

/// The interface that every node has.
pub const FIRST_INTERFACE: &str = "eth0";

/// A place in [`crate::Network::interfaces`]. Each node's `eth0` has the node's own number. The
/// named interfaces follow, node by node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct InterfaceId(pub u16);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Interface {
    pub node: NodeId,
    /// Its place among the node's, where `eth0` is 0.
    pub number: u8,
    /// Safe as a file name.
    pub name: String,
    /// Which of [`crate::Network::segments`] it is on. Only an `eth0` can be on none.
    pub segment: Option<usize>,
}

impl InterfaceId {
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// The node's `eth0`.
impl From<NodeId> for InterfaceId {
    fn from(node: NodeId) -> Self {
        Self(node.0)
    }
}

impl From<InterfaceId> for Vertex {
    fn from(interface: InterfaceId) -> Self {
        Self(interface.0.into())
    }
}

impl Interface {
    /// The one that it has when the node boots.
    pub fn mac(&self) -> Mac {
        self.node.mac_of(self.number)
    }
}
