//! How much memory a node needs, and how much it gets if the scenario does not say.

use vtsim_plan::{Image, Kernel, MAX_MEMORY_MIB, memory_for_heap};

use crate::kernel;
use crate::software::Software;

const MIB: u64 = 1 << 20;
/// What a node needs for our kernel, BusyBox and the agent.
const BASE_MIB: u64 = 44;
/// What a node gets beyond its needs. In QEMU, memory that it does not use costs next to nothing.
pub const SPARE_MIB: u64 = 84;
pub const SPARE_MIB_ON_HOST: u64 = 20;
/// What Debian's kernel takes beyond ours. It is not measured, since it may not have been fetched.
const DEBIAN_KERNEL_MIB: u64 = 68;
/// An interface keeps a ring full of buffers.
const INTERFACE_KIB: u64 = 1536;
/// The room for a node's programs to work in. The memory is part of a saved boot, so it goes in
/// steps, and a program that is built again seldom changes it.
const WORKING_MIB: [u64; 13] = [4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384];
/// That room for a container image, whose size says little about what its programs need.
const CONTAINER_WORKING_MIB: u64 = 192;
/// For ext4's code, and the blocks that it works on.
const DISKS_MIB: u64 = 4;

/// What a node has besides its image that takes memory.
pub struct Needs {
    pub spare_mib: u64,
    pub reads_on_demand: bool,
    pub has_disks: bool,
    /// What its commands ask of Java or Node.js.
    pub heap_mib: u64,
    pub vcpus: u8,
    pub named_interfaces: u64,
}

/// What one image adds to each of its nodes.
pub struct Footprint {
    kernel_mib: u64,
    /// A packed kernel takes this much more while it boots.
    unpacking_mib: u64,
    file_bytes: u64,
    working_mib: u64,
}

impl Footprint {
    pub fn of(image: &Image, software: &Software) -> Self {
        let kernel = software.kernel.as_ref().map_or(&[][..], |it| &it.image);
        let (kernel_bytes, file_bytes) = (kernel.len() as u64, software.file_bytes());
        let is_debians = image.kernel == Some(Kernel::Debian);
        let twice_the_files = (2 * file_bytes).div_ceil(MIB);
        let step = WORKING_MIB.into_iter().find(|&mib| mib >= twice_the_files);
        Self {
            kernel_mib: kernel_bytes.div_ceil(MIB) + DEBIAN_KERNEL_MIB * u64::from(is_debians),
            unpacking_mib: (kernel::loaded_bytes(kernel) - kernel_bytes).div_ceil(MIB),
            file_bytes,
            working_mib: match image.container {
                Some(_) => CONTAINER_WORKING_MIB,
                None => step.unwrap_or(WORKING_MIB[WORKING_MIB.len() - 1]),
            },
        }
    }

    /// What the scenario has `asked` for, or the default. An error says why that is too little.
    pub fn memory_mib(&self, asked: Option<u64>, node: &Needs) -> Result<u64, String> {
        let (files_mib, working_mib) = match node.reads_on_demand {
            true => (0, self.working_mib),
            // A kernel lets the files fill only half of the memory that their archive leaves free.
            false => ((3 * self.file_bytes).div_ceil(MIB), 0),
        };
        let min_mib = BASE_MIB
            + self.kernel_mib
            + files_mib
            + DISKS_MIB * u64::from(node.has_disks)
            + u64::from(node.vcpus / 2)
            + (node.named_interfaces * INTERFACE_KIB).div_ceil(1 << 10);
        let usual_mib = min_mib + node.spare_mib + self.unpacking_mib + working_mib;
        let with_heap_mib = memory_for_heap(node.heap_mib) + self.kernel_mib + files_mib;
        let mib = asked.unwrap_or(usual_mib.max(with_heap_mib.min(MAX_MEMORY_MIB)));
        if mib >= min_mib {
            return Ok(mib);
        }
        let needs = [
            Some("its kernel"),
            (files_mib > 0).then_some("files"),
            (node.named_interfaces > 0).then_some("interfaces"),
            node.has_disks.then_some("disks"),
        ];
        Err(format!(
            "has {mib} MiB, too little for {}; write memory = \"{min_mib}MiB\" or more",
            Vec::from_iter(needs.into_iter().flatten()).join(" and ")
        ))
    }
}
