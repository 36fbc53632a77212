//! What must hold of the scheduler's state, as debug assertions.
//!
//! Xen's build has none of this. The seeded simulator in `tests/` runs with all of it. Each entry
//! point checks only the domains and the CPU that it has touched, so the cost does not grow with
//! the tables.

use nsx_abi::control::Policy;
use nsx_abi::{GuestTime, Span};

use crate::booting::Booting;
use crate::cpus::Cpus;
use crate::domain::{Anchor, Domain, Mode};
use crate::domains::Domains;
use crate::slots::{CpuId, DomainSlot, MAX_VCPUS, Queue, VcpuSlot};
use crate::timeline::{Timeline, earliest_action};

pub(crate) fn check_vcpus(
    domains: &Domains,
    cpus: &Cpus,
    real: &Queue<VcpuSlot, MAX_VCPUS>,
    owner: DomainSlot,
) {
    let domain = &domains[owner];
    let mut turn_on = None;
    for (count, (slot, vcpu)) in domains.vcpus_of(owner).enumerate() {
        debug_assert!(count < MAX_VCPUS, "a list of siblings is a circle");
        debug_assert!(
            vcpu.domain == Some(owner),
            "a domain lists a vCPU that it does not own"
        );
        debug_assert!(
            real.contains(slot) == (vcpu.runnable && domain.keeps_real_time()),
            "`real` is not the runnable vCPUs that keep real time"
        );
        debug_assert!(
            !vcpu.woke_mid_turn || domain.turn_on.is_some(),
            "`woke_mid_turn` outlived the turn"
        );
        if let Some(cpu) = cpus
            .running(domains, slot)
            .filter(|_| !domain.keeps_real_time())
        {
            debug_assert!(turn_on.is_none(), "two vCPUs of a node run at once");
            turn_on = Some(cpu);
        }
    }
    debug_assert!(
        domain.turn_on == turn_on,
        "`turn_on` is not where the node runs"
    );
}

pub(crate) fn check_mode(
    domain: &Domain,
    timeline: &Timeline,
    booting: &Booting,
    slot: DomainSlot,
) {
    let is_booting = matches!(domain.mode, Mode::Booting { .. });
    debug_assert!(
        booting.queue.contains(slot) == is_booting,
        "`booting` is not the booting domains"
    );
    debug_assert!(
        !domain.held || timeline.held.contains(slot),
        "nothing will let a held domain go"
    );
    debug_assert!(
        domain.anchor == Anchor::None || is_booting || domain.mode == Mode::Halted,
        "a domain follows real time though it was not released"
    );
}

pub(crate) fn check_clocks(domains: &Domains, timeline: &Timeline, slot: DomainSlot) {
    if !cfg!(debug_assertions) {
        return;
    }
    let domain = &domains[slot];
    debug_assert!(
        domains
            .vcpus_of(slot)
            .all(|(_, vcpu)| vcpu.lvt <= domain.lvt),
        "a vCPU is ahead of its domain's clock"
    );
    let (position, ready) = Timeline::keys(domains, slot);
    debug_assert!(
        timeline.positions.agrees(slot, position),
        "`positions` is stale"
    );
    debug_assert!(timeline.ready.agrees(slot, ready), "`ready` is stale");
    debug_assert!(
        ready.is_none() || (!domain.held && domain.turn_on.is_none()),
        "a held or running domain counts as ready"
    );
    debug_assert!(
        timeline.sys_lvt <= timeline.limit,
        "SYS-LVT has passed the limit"
    );
    debug_assert!(
        domain.mode != Mode::Joined || earliest_action(domains, slot) >= timeline.sys_lvt,
        "SYS-LVT has passed a node that could still act"
    );
}

/// Holds once `cpu` has been scheduled.
pub(crate) fn check_cpu(domains: &Domains, cpus: &Cpus, cpu: CpuId) {
    let running = cpus.turns[cpu].running;
    debug_assert!(
        cpus.idle.contains(cpu) == running.is_none(),
        "`idle` is stale"
    );
    debug_assert!(
        cpus.deferring.0 & !cpus.idle.0 == 0,
        "a CPU runs a vCPU before its deferred work"
    );
    if let Some(slot) = running {
        let vcpu = &domains.vcpus[slot];
        debug_assert!(vcpu.runnable, "a blocked vCPU was picked");
        debug_assert!(
            vcpu.on_cpu == Some(cpu),
            "`on_cpu` is not where a vCPU runs"
        );
    }
}

/// Holds of a node that is about to run, or to get a timer or a frame.
pub(crate) fn check_may_step(domain: &Domain, cpus: &Cpus) {
    debug_assert!(
        matches!(domain.mode, Mode::Booting { .. } | Mode::Joined),
        "a frozen or halted node takes a step"
    );
    debug_assert!(!domain.held, "a held node takes a step");
    debug_assert!(
        domain.turn_on.is_none(),
        "a node takes a step during its own turn"
    );
    debug_assert!(
        cpus.deferring.0 == 0,
        "a node takes a step before a timer has landed"
    );
}

/// Holds of the turn that a node's vCPU is about to begin.
pub(crate) fn check_bound(
    domains: &Domains,
    timeline: &Timeline,
    slot: VcpuSlot,
    bound: GuestTime,
) {
    if !cfg!(debug_assertions) {
        return;
    }
    let vcpu = &domains.vcpus[slot];
    let domain = &domains[domains.domain_of(slot)];
    debug_assert!(vcpu.lvt < bound, "a turn is empty");
    debug_assert!(bound <= vcpu.next_timer().0, "a turn passes a timer");
    if let Mode::Booting { joins_at } = domain.mode {
        debug_assert!(bound <= joins_at, "a turn passes the time of joining");
        return;
    }
    let reach = domain.on_timeline(bound);
    debug_assert!(reach <= timeline.limit, "a turn passes the limit");
    debug_assert!(reach <= domain.due, "a turn passes a due frame");
    debug_assert!(reach <= domain.arrival, "a turn passes a frame's arrival");
    if timeline.policy == Policy::Exact && domain.lookahead > Span::ZERO {
        let others = domains.slots().filter(|&other| {
            other != domains.domain_of(slot) && domains[other].mode == Mode::Joined
        });
        let sends = others.map(|other| earliest_action(domains, other).min(domains[other].due));
        debug_assert!(
            reach <= sends.fold(timeline.undecided, Ord::min) + domain.lookahead.min(timeline.tick),
            "a turn passes the lookahead"
        );
    }
}
