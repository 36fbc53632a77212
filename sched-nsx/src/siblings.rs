//! The order in which one node's vCPUs run and have their timers fired.
//!
//! It follows from the node's own state. A turn that ends for any other reason is taken up again by
//! the same vCPU, so the order is the same wherever the turns end.

use nsx_abi::{GuestTime, Span};

use crate::domains::Domains;
use crate::slots::{DomainSlot, VcpuSlot};
use crate::vcpu::Step;

/// How much CPU time a vCPU may be ahead of a runnable sibling. A spin lock or an IPI can cost this.
const SKEW: Span = Span::from_micros(20);

/// What one of the domain's vCPUs does next, and when by that vCPU's clock.
pub(crate) fn next_step(
    domains: &Domains,
    slot: DomainSlot,
) -> Option<(GuestTime, Step, VcpuSlot)> {
    let domain = &domains[slot];
    let first = domain.first_vcpu?;
    let (time, step, vcpu) = match domains.vcpus[first].sibling {
        None => step_of(domains, first),
        Some(_) => next_among_siblings(domains, slot)?,
    };
    (time != GuestTime::NEVER).then_some((time, step, vcpu))
}

fn step_of(domains: &Domains, slot: VcpuSlot) -> (GuestTime, Step, VcpuSlot) {
    let (time, step) = domains.vcpus[slot].next_step();
    (time, step, slot)
}

fn next_among_siblings(
    domains: &Domains,
    owner: DomainSlot,
) -> Option<(GuestTime, Step, VcpuSlot)> {
    let keeps_its_turn = |&slot: &VcpuSlot| {
        let vcpu = &domains.vcpus[slot];
        vcpu.runnable && vcpu.lvt < sibling_bound(domains, owner, slot)
    };
    if let Some(slot) = domains[owner].last_vcpu.filter(keeps_its_turn) {
        return Some(step_of(domains, slot));
    }
    // By number, because slots depend on which other domains there are.
    let steps = domains.vcpus_of(owner);
    let first = steps.min_by_key(|(_, vcpu)| (vcpu.next_step(), vcpu.number));
    first.map(|(slot, _)| step_of(domains, slot))
}

/// How far a vCPU may run before a sibling must do something.
pub(crate) fn sibling_bound(domains: &Domains, owner: DomainSlot, slot: VcpuSlot) -> GuestTime {
    let siblings = domains.vcpus_of(owner).filter(|(other, _)| *other != slot);
    let bounds = siblings.map(|(_, sibling)| match sibling.runnable {
        true => sibling.lvt + domains[owner].on_clock(SKEW),
        false => sibling.next_timer().0,
    });
    bounds.min().unwrap_or(GuestTime::NEVER)
}
