//! The seam between the network model and the way that frames come from the nodes and go to them.
//!
//! [`crate::traffic`] decides each frame's fate, and knows frames only through [`DataPath`].
//! [`crate::netfilter`] is the one implementation.

use std::os::fd::AsFd;
use std::rc::Rc;

use anyhow::Result;
use vtsim_libxc::DomainId;
use vtsim_plan::{NodeId, VirtualTime};

/// A frame that a node has sent.
pub struct Sent<Held> {
    /// Must go back to [`DataPath::deliver`] or [`DataPath::discard`].
    pub held: Held,
    pub from: NodeId,
    /// None if this one frame stands for the copies to all other nodes, and cannot be delivered itself.
    pub to: Option<NodeId>,
    /// Whether it is for every node, rather than addressed to one.
    pub is_broadcast: bool,
    /// With the Ethernet header.
    pub length: u32,
    /// By the sender's clock.
    pub at: VirtualTime,
    /// When the data path took the frame.
    pub sys_lvt: VirtualTime,
    /// Only after [`DataPath::keep_bytes`].
    pub bytes: Option<Rc<[u8]>>,
    /// False for the second and later copies of a broadcast.
    pub is_first_copy: bool,
}

/// Its descriptor is readable when a frame waits to be received.
pub trait DataPath: AsFd {
    /// A frame that waits in the data path for its fate.
    type Held;

    /// From now on, the frames of this domain are held.
    fn connect(&mut self, node: NodeId, domain: DomainId) -> Result<()>;

    /// Returns how many frames were delivered to the node and never reached it.
    fn disconnect(&mut self, node: NodeId) -> Result<u64>;

    /// Lets frames flow, once the nodes have booted. Call it again until it returns true.
    fn start(&mut self) -> Result<bool>;

    /// From now on, frames come with their bytes.
    fn keep_bytes(&mut self) -> Result<()>;

    /// The next frame, in the order of sending for each node. It discards those sent from `end` on,
    /// and those whose sender is not on the timeline.
    fn receive(&mut self, end: VirtualTime) -> Result<Option<Sent<Self::Held>>>;

    fn deliver(&mut self, to: NodeId, frame: Self::Held) -> Result<()>;

    /// Delivers a frame that the data path does not hold: a duplicate, or one from outside the rig.
    fn inject(&mut self, to: NodeId, bytes: &[u8]) -> Result<()>;

    fn discard(&mut self, frame: Self::Held) -> Result<()>;

    /// How many frames were delivered to the connected nodes and have not reached them.
    fn untaken(&self) -> u64;
}
