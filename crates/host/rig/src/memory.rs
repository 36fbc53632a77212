//! How much memory each node needs for its files.

use vtsim_plan::{Kernel, NodeId, Plan};

use crate::error::BuildError;
use crate::software::{Software, kernel};

const MIB: u64 = 1 << 20;
/// What a node needs for our kernel, BusyBox and the agent.
const BASE_MIB: u64 = 44;
/// What a node gets beyond its needs, if the scenario does not say.
const SPARE_MIB: u64 = 20;
/// What Debian's kernel takes beyond ours. It is not measured, since it may not have been fetched.
const DEBIAN_KERNEL_MIB: u64 = 68;
/// An interface keeps a ring full of buffers.
const INTERFACE_KIB: u64 = 1536;

/// Checks that the users' software can go into its nodes, without building anything, and gives
/// memory to each node whose scenario gave it none. Doubts about the software join the plan's notes.
pub fn fit_nodes(plan: &mut Plan) -> Result<(), BuildError> {
    for (index, image) in plan.images.iter().enumerate() {
        let software =
            Software::read(image).map_err(|error| BuildError::BadInput(error.to_string()))?;
        for note in &software.notes {
            // Images may share a root.
            if !plan.notes.contains(note) {
                plan.notes.push(note.clone());
            }
        }
        let kernel = software.kernel.as_deref().unwrap_or_default();
        let kernel_bytes = kernel.len() as u64;
        let spare_mib = SPARE_MIB + (kernel::loaded_bytes(kernel) - kernel_bytes).div_ceil(MIB);
        // A kernel lets the files fill only half of the memory that their archive leaves free.
        let image_mib = BASE_MIB + (kernel_bytes + 3 * software.file_bytes()).div_ceil(MIB);
        let debian_mib = if image.kernel == Some(Kernel::Debian) {
            DEBIAN_KERNEL_MIB
        } else {
            0
        };
        for (id, node) in (0..)
            .map(NodeId)
            .zip(&mut plan.nodes)
            .filter(|(_, node)| node.image == index)
        {
            let named_interfaces = plan.network.interfaces_of(id).skip(1).count() as u64;
            let needed_mib = image_mib
                + debian_mib
                + u64::from(node.vcpus / 2)
                + (named_interfaces * INTERFACE_KIB).div_ceil(1 << 10);
            let mib = *node.memory_mib.get_or_insert(needed_mib + spare_mib);
            if mib < needed_mib {
                return Err(BuildError::BadInput(format!(
                    "node {} has {mib} MiB, too little for its files{}; write memory = \"{needed_mib}MiB\" or more",
                    node.name,
                    if named_interfaces > 0 {
                        " and interfaces"
                    } else {
                        ""
                    }
                )));
            }
        }
    }
    Ok(())
}
