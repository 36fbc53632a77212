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

/// Which interfaces each node has. It is all that a boot knows of the network.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct InterfaceTable {
    of_nodes: Vec<Vec<InterfaceId>>,
    /// For each interface, its node and its number there.
    owners: Vec<(NodeId, u8)>,
}

impl InterfaceTable {
    pub(crate) fn new(interfaces: &[Interface]) -> Self {
        let mut table = Self::default();
        for (id, interface) in (0..).map(InterfaceId).zip(interfaces) {
            table.owners.push((interface.node, interface.number));
            match table.of_nodes.get_mut(interface.node.index()) {
                Some(own) => own.push(id),
                None => table.of_nodes.push(vec![id]),
            }
        }
        table
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..).map(NodeId).take(self.of_nodes.len())
    }

    /// In the order of their numbers.
    pub fn of(&self, node: NodeId) -> &[InterfaceId] {
        &self.of_nodes[node.index()]
    }

    pub fn at(&self, vertex: Vertex) -> Option<InterfaceId> {
        let id = InterfaceId(vertex.0.try_into().ok()?);
        (id.index() < self.owners.len()).then_some(id)
    }

    pub fn node(&self, id: InterfaceId) -> NodeId {
        self.owners[id.index()].0
    }

    pub fn number(&self, id: InterfaceId) -> u8 {
        self.owners[id.index()].1
    }

    /// The one that boots with this address.
    pub fn with_mac(&self, mac: Mac) -> Option<InterfaceId> {
        let (node, number) = mac.booted_by()?;
        let own = self.of_nodes.get(node.index())?;
        own.get(usize::from(number)).copied()
    }

    pub fn mac(&self, id: InterfaceId) -> Mac {
        self.node(id).mac_of(self.number(id))
    }
}
