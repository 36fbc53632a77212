//! Between nnc-daemon, which serves the nodes' block devices, and vtctl, which has their bytes.
//!
//! The daemon makes *calls*: a batch of [`Order`]s, answered by the bytes that they read. It does
//! nothing else meanwhile, so a call takes no virtual time. In QEMU a call goes over the
//! [`crate::hostlink`]; on a Xen host it is one of [`crate::blocks`] each way, on a socket.

use serde::{Deserialize, Serialize};
use vtsim_plan::{Guest, NodeId};

/// The size that a node is told, so that its boot does not depend on its software.
pub const SOFTWARE_BYTES: u64 = 1 << 40;
/// The node's own software ends before this. From here on are the [`crate::shell::Tools`].
pub const TOOLS_OFFSET: u64 = SOFTWARE_BYTES / 2;

/// One of a node's block devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Volume {
    /// Read-only, with EROFS.
    Software,
    /// By its place among the node's.
    Disk(u8),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Order {
    pub node: NodeId,
    pub volume: Volume,
    pub access: Access,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Access {
    Read {
        offset: u64,
        length: u32,
    },
    Write {
        offset: u64,
        #[serde(with = "serde_bytes")]
        bytes: Vec<u8>,
    },
    Flush,
    CutPower,
}

impl Volume {
    pub fn all_of(guest: &Guest) -> impl Iterator<Item = Self> + use<> {
        let disks = (0..).map(Self::Disk).take(guest.disks_mib.len());
        let software = guest.reads_on_demand.then_some(Self::Software);
        software.into_iter().chain(disks)
    }

    /// Its place among Xen's disks, from 0 for xvda.
    pub fn number(self) -> u8 {
        match self {
            Self::Software => 0,
            Self::Disk(index) => index + 1,
        }
    }

    /// In the node.
    pub fn device(self) -> String {
        format!("/dev/xvd{}", char::from(b'a' + self.number()))
    }
}
