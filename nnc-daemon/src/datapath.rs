//! The seam between the network model and the way that frames come from the nodes and go to them.
//!
//! [`crate::traffic`] decides each frame's fate, and knows frames only through [`DataPath`]. There
//! are two. [`crate::netfilter`] gives each frame while its sender is held, and takes each delivery
//! at its time. [`crate::direct`] gives a log of frames, and takes deliveries ahead of their time.

use std::os::fd::AsFd;
use std::rc::Rc;

use anyhow::Result;
use nsx_abi::control::Progress;
use vtsim_libxc::DomainId;
pub use vtsim_nic::messages::Outcome;
use vtsim_plan::{EthernetHeader, InterfaceId, NodeId, VirtualTime};

/// Who a frame is for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Destination {
    /// The node that it is addressed to.
    Node(NodeId),
    /// A node that gets it though it is not: as one copy of a broadcast, or for an address behind it.
    Copy(NodeId),
    /// This one frame stands for the copies to all other nodes.
    All,
    /// Its sender is on an Ethernet segment, so the model must tell from the header.
    Segment(EthernetHeader),
}

/// A frame that a node has sent.
pub struct Sent<Held> {
    /// Must go back to [`DataPath::deliver`] or [`DataPath::discard`]. None if there are only `bytes`.
    pub held: Option<Held>,
    pub from: InterfaceId,
    pub to: Destination,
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

pub enum Content<Held> {
    Held(Held),
    /// A frame that the data path does not hold: a copy, or one from outside the rig.
    Bytes(Rc<[u8]>),
}

/// Names a delivery until its outcome is known.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ticket(pub u32);

/// Its descriptor is readable when [`DataPath::receive`] has work.
pub trait DataPath: AsFd {
    /// A frame that waits in the data path for its fate.
    type Held;

    /// Whether it logs frames, and takes deliveries before they are due.
    const WORKS_AHEAD: bool;

    /// From now on, the frames of all this domain's interfaces are held.
    fn connect(&mut self, node: NodeId, domain: DomainId) -> Result<()>;

    fn disconnect(&mut self, node: NodeId) -> Result<()>;

    /// From now on, its frames come as [`Destination::Segment`].
    fn put_on_segment(&mut self, interface: InterfaceId) -> Result<()>;

    /// Lets frames flow, once the nodes have booted. Call it again until it returns true.
    fn start(&mut self) -> Result<bool>;

    /// From now on, frames come with their bytes.
    fn keep_bytes(&mut self) -> Result<()>;

    /// The next frame whose sender is held, in the order of sending for each node. It discards
    /// those sent from `end` on, and those whose sender is not on the timeline.
    fn receive(&mut self, end: VirtualTime) -> Result<Option<Sent<Self::Held>>>;

    /// Where the clocks are. It brings the log and the outcomes up to date.
    fn progress(&mut self) -> Result<Progress>;

    /// When the earliest frame in the log was sent.
    fn first_logged(&self) -> VirtualTime {
        VirtualTime::NEVER
    }

    /// Takes that frame out. None if it is for no node.
    fn take_logged(&mut self) -> Result<Option<Sent<Self::Held>>> {
        Ok(None)
    }

    /// Stops the node's clock at `due`. Unless it works ahead, each delivery must follow a call.
    fn set_due(&mut self, node: NodeId, due: VirtualTime) -> Result<()>;

    /// Makes due times that were set outside a batch take effect.
    fn flush(&mut self) -> Result<()> {
        Ok(())
    }

    /// The nodes that need a due time for the data path's own sake, with those times. One
    /// may come several times.
    fn own_due_times(&self) -> impl Iterator<Item = (NodeId, VirtualTime)> {
        std::iter::empty()
    }

    /// The same frame once more, if that can be had without its bytes.
    fn share(&self, _frame: &Self::Held) -> Option<Self::Held> {
        None
    }

    fn deliver(
        &mut self,
        to: InterfaceId,
        content: Content<Self::Held>,
        due: VirtualTime,
        ticket: Ticket,
    ) -> Result<()>;

    fn discard(&mut self, frame: Self::Held) -> Result<()>;

    /// Ends a batch of the calls above, in which fates as late as `decided` were settled. If it
    /// `may_wait`, it may also wait for NSX's next alert, and returns whether that has come.
    fn commit(&mut self, _decided: VirtualTime, _may_wait: bool) -> Result<bool> {
        Ok(false)
    }

    /// Each delivery has one.
    fn next_outcome(&mut self) -> Option<(Ticket, Outcome)>;

    /// How many frames were received, and have not got into their nodes.
    fn untaken(&self) -> u64;
}
