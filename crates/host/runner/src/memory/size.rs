//! How much memory a rig in QEMU is given. Most of it is never touched, or is shared.

use std::collections::BTreeMap;

use vtsim_plan::{NodeId, Plan};
use vtsim_protocol::daemon::Datapath;
use vtsim_protocol::framing::{MAX_MESSAGE_BYTES, length_of};

const DOM0_MIB: u64 = 128;
const DOM0_KIB_PER_NODE: u64 = 256;
const NETBACK_KIB_PER_NODE: u64 = 2816;
const DOM0_KIB_PER_INTERFACE: u64 = 512;
const XEN_MIB: u64 = 96;
/// For frames in flight. QEMU only touches it when they come. Its tables still cost every boot some
/// time, so only a run that needs more gets more.
pub const FRAMES_MIB: u64 = 384;

/// What the daemon keeps for a link, for a switch on the way to each destination, for a pair of nodes
/// on a mesh, and for a byte of the plan.
const LINK_BYTES: usize = 4096;
const ROUTE_BYTES: usize = 64;
const PAIR_BYTES: usize = 1024;
const PLAN_GROWTH: usize = 16;
/// Past this many pairs, the model takes idle ones back.
const MAX_PAIRS: usize = 2 * 65_536;
/// The network's memory is rounded down to a multiple of this. So it is 0 for all ordinary
/// networks, and they can share a saved rig.
const NETWORK_STEP_MIB: u64 = 64;

#[derive(PartialEq)]
pub struct QemuMemory {
    pub dom0_mib: u64,
    pub total_mib: u64,
}

impl QemuMemory {
    /// `files_mib` is the size of Dom0's initramfs.
    pub fn new(
        plan: &Plan,
        present: &[NodeId],
        files_mib: u64,
        (datapath, frames_mib): (Datapath, u64),
    ) -> Self {
        let count = present.len() as u64;
        let (in_dom0, in_xen) = match datapath {
            // Dom0 still has a copy of the frames that it captures or exports.
            Datapath::Direct => {
                let templates_mib = nodes_mib(plan, &one_of_each_kind(plan, present));
                (frames_mib / 2, frames_mib / 2 + templates_mib)
            }
            Datapath::Netfilter => (frames_mib + count * NETBACK_KIB_PER_NODE / 1024, 0),
        };
        let dom0_mib = DOM0_MIB
            + in_dom0
            + 3 * files_mib
            + count * DOM0_KIB_PER_NODE / 1024
            + network_mib(plan)
            + named_interfaces(plan, present) * DOM0_KIB_PER_INTERFACE / 1024;
        // Xen's own tables take about a hundredth of what they describe.
        let total_mib =
            XEN_MIB + files_mib + (in_xen + dom0_mib + nodes_mib(plan, present)) * 51 / 50;
        Self {
            dom0_mib,
            total_mib,
        }
    }
}

/// There are no more templates than these.
pub fn one_of_each_kind(plan: &Plan, present: &[NodeId]) -> Vec<NodeId> {
    let with_kind = |&id: &NodeId| {
        let (guest, image) = (&plan.guests[id.index()], plan.scenario.group_of(id).image);
        let machine = (guest.memory_mib, guest.vcpus, guest.disks_mib.is_empty());
        ((image, machine, &guest.kernel_args), id)
    };
    let kinds: BTreeMap<_, _> = present.iter().map(with_kind).collect();
    kinds.into_values().collect()
}

pub fn named_interfaces(plan: &Plan, present: &[NodeId]) -> u64 {
    let of_nodes = present
        .iter()
        .map(|&id| plan.scenario.network.interfaces_of(id).skip(1));
    of_nodes.flatten().count() as u64
}

pub fn nodes_mib(plan: &Plan, present: &[NodeId]) -> u64 {
    let nodes = present.iter().map(|id| &plan.guests[id.index()]);
    nodes
        .map(|node| node.memory_mib + 1 + u64::from(node.vcpus))
        .sum()
}

/// What Dom0 needs for a network that is too large for its spare memory.
fn network_mib(plan: &Plan) -> u64 {
    let network = &plan.scenario.network;
    let switches = network.switch_names().len();
    let destinations = switches.min(network.interfaces.len() + network.flows.len());
    let on_mesh = network.mesh.iter().map(|_| plan.guests.len().pow(2));
    let bytes = LINK_BYTES * network.links.len()
        + ROUTE_BYTES * switches * destinations
        + PAIR_BYTES * on_mesh.sum::<usize>().min(MAX_PAIRS)
        + PLAN_GROWTH * length_of(&plan.portable()).unwrap_or(MAX_MESSAGE_BYTES);
    (bytes as u64 >> 20) / NETWORK_STEP_MIB * NETWORK_STEP_MIB
}
