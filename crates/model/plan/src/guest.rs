//! What boots.

use serde::{Deserialize, Serialize};

/// A node's virtual machine. Runs whose guests are equal share a saved rig, so a guest has nothing
/// that matters only from time 0 on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Guest {
    pub name: String,
    pub memory_mib: u64,
    pub vcpus: u8,
    /// Added to the kernel's command line.
    pub kernel_args: String,
    /// Whether it reads its software from a block device, after the boot.
    pub reads_on_demand: bool,
    /// The size of each of its disks.
    pub disks_mib: Vec<u64>,
}
