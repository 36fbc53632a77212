//! A node's /out, on its way to vtctl and back.
//!
//! The agent sends a whole copy when the node's `run` ends, before a reboot, and at the end of the
//! run. Each replaces the last. A node that restarts gets the last one back.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum OutPiece {
    Begin {
        /// Whether the run is over, so that no restart can need it.
        is_last: bool,
        /// Whether the agent can send it without waiting for a disk.
        is_in_memory: bool,
    },
    /// A folder comes before what is in it.
    Entry(OutEntry),
    /// Of the last entry, a file. What no piece covers is a hole.
    Bytes {
        offset: u64,
        #[serde(with = "serde_bytes")]
        bytes: Vec<u8>,
    },
    /// The node could not read all that has this name, for this reason.
    Unreadable(Vec<u8>, String),
    End,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OutEntry {
    /// Its path under /out.
    pub name: Vec<u8>,
    pub kind: OutKind,
    pub mode: u32,
    pub owner: (u32, u32),
    /// Seconds and nanoseconds since the Unix epoch.
    pub modified: (i64, i64),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum OutKind {
    Folder,
    Link(Vec<u8>),
    File { length: u64 },
}
