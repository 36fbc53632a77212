//! What is told of a node's network cards, and of its TCP connections.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use vtsim_plan::{Dilation, NodeId, Span, VirtualTime};

/// From an agent. A card goes by its number in the node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum CardNews {
    /// The node has our driver, whose map of the kernel is in this machine frame. It is in bytes
    /// because the work of encoding a number would depend on where Xen has put the node.
    Driver([u8; 8]),
    /// The node has set the interface up or down.
    Port {
        number: u8,
        is_open: bool,
    },
    Load(Load),
    /// The card has got a root qdisc of this kind, which does nothing unless the card pushes back.
    Scheduling {
        number: u8,
        kind: Option<String>,
    },
    /// A root qdisc has been deleted or replaced, after this many drops.
    QdiscGone(u64),
    /// A card with the stock driver is in a bond or a bridge.
    Enslaved,
}

/// A stretch in which one of a node's CPUs was busier than any of its links.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Load {
    pub length: Span,
    pub cpu_busy: Span,
    pub link_busy: Span,
    /// Sent and received, on the links that have a rate.
    pub frames: u64,
}

/// From the daemon: what may deserve a warning.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum CardFinding {
    /// It ended at this time, on a node with this dilation.
    Load(Load, VirtualTime, Dilation),
    IdleQdisc {
        number: u8,
        kind: String,
        cause: ModelQueue,
    },
    Lacks(Lack),
}

/// Why a card's frames wait in the model's queue.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum ModelQueue {
    /// Its link has a `queue`, an `aqm` or a `trace`.
    Chosen,
    Radio,
    SeveralLinks,
    StockDriver,
}

/// What a run needs of a node that has the stock driver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Lack {
    /// Of the card with this number. It matters only if a queue builds up.
    Pushback(u8),
    Carrier,
    Speed,
    TcpSamples,
}

/// A connection, whenever it has changed since the last look.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TcpSample {
    pub time: VirtualTime,
    pub node: NodeId,
    pub connection: TcpConnection,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TcpConnection {
    pub local: SocketAddr,
    pub remote: SocketAddr,
    /// These two are in segments. There is no threshold until slow start first ends.
    pub cwnd: u32,
    pub ssthresh: Option<u32>,
    pub srtt: Span,
    pub bytes_acked: u64,
    pub retransmits: u32,
}
