//! What goes into the engine, and what comes out.

use std::convert::Infallible;
use std::rc::Rc;

use vtsim_plan::{DropReason, EthernetHeader, InterfaceId, NodeId, VirtualTime};

use crate::offload::Offload;

/// A handle on a frame that waits outside the engine, such as in Xen or in a netfilter queue.
pub trait Held: Sized {
    /// A second handle, if the frame can go to several receivers without its bytes.
    fn share(&mut self) -> Option<Self>;
}

/// For frames that are only ever bytes.
impl Held for Infallible {
    fn share(&mut self) -> Option<Self> {
        match *self {}
    }
}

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

pub struct Sent<H> {
    /// A frame has a handle, its bytes, or both.
    pub held: Option<H>,
    pub bytes: Option<Rc<[u8]>>,
    pub offload: Offload,
    pub from: InterfaceId,
    pub to: Destination,
    /// With the Ethernet header.
    pub length: u32,
    /// By the sender's clock.
    pub at: VirtualTime,
    /// False for the second and later copies of a broadcast, which are not captured again.
    pub is_first_copy: bool,
}

pub enum Content<H> {
    Held(H),
    /// A copy, an altered frame, or one that came with no handle.
    Bytes(Rc<[u8]>),
}

pub struct Delivery<H> {
    pub to: InterfaceId,
    pub content: Content<H>,
    pub offload: Offload,
    pub due: VirtualTime,
    pub ticket: Ticket,
}

/// Names a delivery until it has been confirmed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ticket(pub usize);

/// The receiver's clock when it got a frame, or why it did not.
pub type Outcome = Result<VirtualTime, DropReason>;

#[derive(Debug, thiserror::Error)]
pub enum FrameError {
    #[error("a frame must leave the rig, but its bytes were not seen")]
    NoBytes,
    #[error("a frame came in at {now} that was due at {due}")]
    Overdue { now: VirtualTime, due: VirtualTime },
    #[error("a frame came in for an interface that there is not")]
    NoSuchInterface,
    #[error("a frame was delivered twice")]
    DeliveredTwice,
}
