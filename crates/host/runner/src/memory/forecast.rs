//! How much of the host's memory a run will take, and the refusal of one that cannot fit.

use std::process::Command;

use vtsim_plan::{NodeId, Plan};
use vtsim_protocol::daemon::Datapath;
use vtsim_results::{RigKind, RunError};

use super::room::Limits;
use super::size::{FRAMES_MIB, QemuMemory, named_interfaces, nodes_mib, one_of_each_kind};
use crate::machine::Machine;

/// For vtctl, QEMU, Xen, Dom0 and the pages that all nodes have in common.
const RIG_MIB: u64 = 320;
const KIND_KIB: u64 = 8 << 10;
/// What an idle node has of its own. Xen's tables and its kernel's grow with its `memory`.
const NODE_KIB: u64 = 1024;
const NODE_KIB_PER_MIB: u64 = 14;
const VCPU_KIB: u64 = 256;
const INTERFACE_KIB: u64 = 128;
/// For the pages and the translations of the nodes' programs, which they share.
const PROGRAMS_MIB: u64 = 96;
/// What a node's own programs are guessed to write, as a part of its `memory`.
const PROGRAMS_DIVISOR: u64 = 24;
/// The fast rig shares no pages, and each node's kernel touches this much.
const UNSHARED_NODE_MIB: u64 = 36;
/// A run that gets no more than its forecast would end whenever that is too low.
const MARGIN: u64 = 3;
/// As far as the processor's addresses reach, less the room for devices.
const MAX_RIG_MIB: u64 = 3 << 20;

/// If its nodes do nothing.
fn idle_mib(plan: &Plan, present: &[NodeId]) -> u64 {
    let guests = present.iter().map(|id| &plan.guests[id.index()]);
    let nodes_kib = guests.map(|guest| {
        NODE_KIB + guest.memory_mib * NODE_KIB_PER_MIB + u64::from(guest.vcpus) * VCPU_KIB
    });
    let kib = nodes_kib.sum::<u64>()
        + named_interfaces(plan, present) * INTERFACE_KIB
        + one_of_each_kind(plan, present).len() as u64 * KIND_KIB;
    RIG_MIB + kib / 1024
}

/// On the exact rig, without its checkpoints.
pub fn likely_mib(plan: &Plan, present: &[NodeId]) -> u64 {
    let guests = present.iter().map(|id| &plan.guests[id.index()]);
    let with_programs = guests.filter(|guest| guest.reads_on_demand);
    let their_mib: u64 = with_programs.map(|guest| guest.memory_mib).sum();
    let shared_mib = if their_mib > 0 { PROGRAMS_MIB } else { 0 };
    idle_mib(plan, present) + shared_mib + their_mib / PROGRAMS_DIVISOR
}

fn given_mib(plan: &Plan, present: &[NodeId], datapath: Datapath) -> u64 {
    QemuMemory::new(plan, present, 0, (datapath, FRAMES_MIB)).total_mib
}

/// Refuses `rigs`, each given by its nodes, that would not fit on this machine together even if
/// their nodes did nothing.
pub fn check_rigs(plan: &Plan, machine: Machine, rigs: &[Vec<NodeId>]) -> Result<(), RunError> {
    let mut needed_mib = 0;
    for present in rigs {
        if machine.datapath == Datapath::Netfilter {
            (plan.check_netfilter_rig(present)).map_err(RunError::BadInput)?;
        }
        needed_mib += match machine.kind {
            RigKind::Host => nodes_mib(plan, present),
            RigKind::Exact => idle_mib(plan, present),
            _ => idle_mib(plan, present) + present.len() as u64 * UNSHARED_NODE_MIB,
        };
        let given_mib = given_mib(plan, present, machine.datapath);
        if machine.kind != RigKind::Host && given_mib > MAX_RIG_MIB {
            return Err(too_large(given_mib, "a rig can address", MAX_RIG_MIB));
        }
    }
    let room = Limits::of_this_process().least();
    let (owner, limit_mib) = match machine.kind {
        RigKind::Host => ("this machine", xen_mib().unwrap_or(u64::MAX)),
        _ => (room.owner, room.limit_mib),
    };
    match needed_mib > limit_mib {
        true => Err(too_large(needed_mib, &format!("{owner} has"), limit_mib)),
        false => Ok(()),
    }
}

fn too_large(needed_mib: u64, limit: &str, limit_mib: u64) -> RunError {
    RunError::BadInput(format!(
        "the scenario needs {needed_mib} MiB of memory, and {limit} {limit_mib} MiB; \
         give the nodes less `memory`, or have fewer of them"
    ))
}

/// How many rigs with all of the plan's nodes fit on this machine at once.
pub fn room_for_rigs(plan: &Plan) -> Result<u64, RunError> {
    let nodes = plan.node_ids();
    let each_mib = given_mib(plan, &nodes, Datapath::Direct).min(MARGIN * likely_mib(plan, &nodes));
    check_rigs(plan, Machine::EXACT, &[nodes])?;
    Ok((Limits::of_this_process().least().limit_mib / each_mib).max(1))
}

/// Dom0's kernel knows only its own share.
fn xen_mib() -> Option<u64> {
    let xl = Command::new("xl").args(["info", "total_memory"]).output();
    String::from_utf8(xl.ok()?.stdout).ok()?.trim().parse().ok()
}
