//! The core file of a program that has crashed, on its way to vtctl. A node sends one at a time.

use serde::{Deserialize, Serialize};

/// A program that crashes again and again would otherwise fill the host's disk.
pub const MAX_CORES_PER_NODE: usize = 5;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum CorePiece {
    Begin {
        /// As the kernel has it: at most 15 bytes, which the program may have chosen.
        program: String,
        pid: u32,
        signal: u8,
    },
    /// What no piece covers is a hole.
    Bytes {
        offset: u64,
        #[serde(with = "serde_bytes")]
        bytes: Vec<u8>,
    },
    /// A core that is cut short has none.
    End { length: u64 },
}
