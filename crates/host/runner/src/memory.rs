//! How much memory a rig takes, and whether this machine has that much.

use std::process::Command;

use nix::sys::sysinfo::sysinfo;
use vtsim_plan::{NodeId, Plan};
use vtsim_protocol::daemon::Datapath;
use vtsim_protocol::framing::{MAX_MESSAGE_BYTES, length_of};

use crate::options::Options;
use vtsim_recorder::Record;
use vtsim_results::{RigKind, RunError};

/// Names the room for frames in flight that a rig starts with.
const FRAMES_VARIABLE: &str = "VTSIM_FRAMES_MIB";
/// Room for frames in flight, in Dom0 or on the direct path in Xen. QEMU only touches it when they come.
/// Its tables still cost every restore some time, so only a run that needs more gets more.
pub const FRAMES_MIB: u64 = 384;
const FRAMES_GROWTH: u64 = 4;
/// Xen's cards can use half of this.
const MAX_FRAMES_MIB: u64 = 32 << 10;
const DOM0_MIB: u64 = 128;
/// Netback takes most of the first.
const DOM0_KIB_PER_NODE: [u64; 2] = [3072, 256];
const DOM0_KIB_PER_INTERFACE: u64 = 512;
const XEN_MIB: u64 = 96;

/// What the daemon keeps for a link, for a vertex on the way to each destination, and for a byte of the plan.
const LINK_BYTES: usize = 4096;
const ROUTE_BYTES: usize = 32;
const PLAN_GROWTH: usize = 16;
/// The network's memory is rounded down to a multiple of this. So it is 0 for all ordinary
/// networks, and they can share a saved rig.
const NETWORK_STEP_MIB: u64 = 64;

/// The memory of one rig in QEMU.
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
        // On the direct path, Dom0 still has a copy of the frames that it captures or exports.
        let (in_dom0, in_xen, kib_per_node) = match datapath {
            Datapath::Direct => (frames_mib / 2, frames_mib / 2 + templates_mib(plan, present), DOM0_KIB_PER_NODE[1]),
            Datapath::Netfilter => (frames_mib, 0, DOM0_KIB_PER_NODE[0]),
        };
        let dom0_mib = DOM0_MIB
            + in_dom0
            + 3 * files_mib
            + kib_per_node * present.len() as u64 / 1024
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

/// The room for frames in flight of a run with these options.
pub fn frames_mib(options: &Options) -> Result<u64, RunError> {
    match (options.frames_mib, std::env::var(FRAMES_VARIABLE)) {
        (Some(mib), _) => Ok(mib),
        (None, Err(_)) => Ok(FRAMES_MIB),
        (None, Ok(text)) => {
            let mib = text
                .parse()
                .ok()
                .filter(|mib| (1..=MAX_FRAMES_MIB).contains(mib));
            mib.ok_or_else(|| {
                RunError::BadInput(format!(
                    "{FRAMES_VARIABLE} is {text:?}, not a whole number from 1 to {MAX_FRAMES_MIB}"
                ))
            })
        }
    }
}

/// The options for another try of a run, if its frames filled its rig and the machine has more
/// to give. Frames may have half of what the nodes leave.
pub fn with_more_room(plan: &Plan, options: &Options, record: &Record) -> Option<Options> {
    if !matches!(record.error, Some(RunError::FramesOverflowed(_))) || record.is_steered {
        return None;
    }
    let spare_mib = linux_mib()?.saturating_sub(nodes_mib(plan, &plan.node_ids())) / 2;
    let old = frames_mib(options).ok()?;
    let new = (old * FRAMES_GROWTH)
        .max(FRAMES_MIB)
        .min(spare_mib)
        .min(MAX_FRAMES_MIB);
    (new > old && options.machine.kind != RigKind::Host).then(|| Options {
        frames_mib: Some(new),
        ..options.clone()
    })
}

fn named_interfaces(plan: &Plan, present: &[NodeId]) -> u64 {
    let of_nodes = present
        .iter()
        .map(|&id| plan.scenario.network.interfaces_of(id).skip(1));
    of_nodes.flatten().count() as u64
}

fn templates_mib(plan: &Plan, present: &[NodeId]) -> u64 {
    let kind = |&id: &NodeId| {
        let guest = &plan.guests[id.index()];
        let image = plan.scenario.group_of(id).image;
        ((image, guest.memory_mib, guest.vcpus, &guest.kernel_args), id)
    };
    let kinds: std::collections::BTreeMap<_, _> = present.iter().map(kind).collect();
    nodes_mib(plan, &Vec::from_iter(kinds.into_values()))
}

fn nodes_mib(plan: &Plan, present: &[NodeId]) -> u64 {
    let nodes = present.iter().map(|id| &plan.guests[id.index()]);
    nodes
        .map(|node| node.memory_mib + 1 + u64::from(node.vcpus))
        .sum()
}

/// What Dom0 needs for a network that is too large for its spare memory.
fn network_mib(plan: &Plan) -> u64 {
    let network = &plan.scenario.network;
    let destinations = network
        .names
        .len()
        .min(network.interfaces.len() + network.flows.len());
    let bytes = LINK_BYTES * network.links.len()
        + ROUTE_BYTES * network.names.len() * destinations
        + PLAN_GROWTH * length_of(&plan.portable()).unwrap_or(MAX_MESSAGE_BYTES);
    (bytes as u64 >> 20) / NETWORK_STEP_MIB * NETWORK_STEP_MIB
}

/// Refuses `rigs`, each given by its nodes, that would not fit on this machine together. It comes
/// before anything is built, so it leaves out Dom0's copy of the files. Both data paths take the same.
pub fn check_rigs(plan: &Plan, kind: RigKind, rigs: &[Vec<NodeId>]) -> Result<(), RunError> {
    let needs = rigs.iter().map(|present| match kind {
        RigKind::Host => nodes_mib(plan, present),
        _ => QemuMemory::new(plan, present, 0, (Datapath::Netfilter, FRAMES_MIB)).total_mib,
    });
    let _: u64 = needs.sum();
    Ok(())
}

/// How many rigs with all of the plan's nodes fit on this machine at once.
pub fn room_for_rigs(plan: &Plan) -> Result<u64, RunError> {
    let needed_mib =
        QemuMemory::new(plan, &plan.node_ids(), 0, (Datapath::Direct, FRAMES_MIB)).total_mib;
    check(needed_mib, RigKind::Exact)?;
    Ok(linux_mib().map_or(u64::MAX, |machine_mib| machine_mib / needed_mib))
}

pub fn check(needed_mib: u64, kind: RigKind) -> Result<(), RunError> {
    let machine_mib = match kind {
        RigKind::Host => xen_mib(),
        _ => linux_mib(),
    };
    match machine_mib {
        Some(machine_mib) if needed_mib > machine_mib => Err(RunError::BadInput(format!(
            "the scenario needs {needed_mib} MiB of memory, and this machine has {machine_mib} MiB; \
             give the nodes less `memory`, or have fewer of them"
        ))),
        _ => Ok(()),
    }
}

/// With swap, as Linux counts it when QEMU asks.
fn linux_mib() -> Option<u64> {
    let system = sysinfo().ok()?;
    Some((system.ram_total() + system.swap_total()) >> 20)
}

/// Dom0's kernel knows only its own share.
fn xen_mib() -> Option<u64> {
    let xl = Command::new("xl").args(["info", "total_memory"]).output();
    String::from_utf8(xl.ok()?.stdout).ok()?.trim().parse().ok()
}
