//! What a real host does to domains at any moment: it makes, pauses, adopts, releases and destroys
//! them. The checks are the scheduler's own assertions.

use nsx_abi::control::{Call, NSX_NO_DOMAIN, Op};
use nsx_abi::{HostTime, Span};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sched_nsx::{CpuId, CpuSet, DomainSlot, Meter, Previous, Scheduler, VcpuSlot};

const CPU: CpuId = CpuId(0);
const OPS: [Op; 5] = [Op::Adopt, Op::Release, Op::Freeze, Op::Thaw, Op::SetDue];

fn add_domain(nsx: &mut Scheduler) -> (DomainSlot, Vec<VcpuSlot>) {
    let domain = nsx.add_domain(false).unwrap();
    let vcpus = (0..3).map(|number| nsx.add_vcpu(domain, number).unwrap());
    (domain, vcpus.collect())
}

/// Counts each of [`OPS`] that was not refused.
fn churn(seed: u64, accepted: &mut [u32; OPS.len()]) {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let mut nsx = Box::new(Scheduler::new());
    nsx.set_online(CPU, true);
    let mut domains = [(); 3].map(|()| add_domain(&mut nsx));
    let (mut now, mut meter) = (HostTime::ZERO, Meter::default());
    let mut limit = 0;
    for _ in 0..400 {
        let index = random.random_range(0..domains.len());
        let (domain, vcpus) = &domains[index];
        match random.random_range(0..20) {
            0 => {
                vcpus.iter().for_each(|&vcpu| nsx.remove_vcpu(vcpu));
                nsx.remove_domain(*domain);
                domains[index] = add_domain(&mut nsx);
            }
            1..5 => {
                for &vcpu in vcpus {
                    nsx.sleep(vcpu);
                }
            }
            5..9 => {
                nsx.wake(*vcpus.choose(&mut random).unwrap(), CpuSet(1), CPU);
            }
            _ => {
                let op = random.random_range(0..OPS.len());
                let mut call = Call::new(OPS[op], 1, limit);
                nsx.control(&mut call, Some(*domain));
                accepted[op] += u32::from(call.fault == 0);
            }
        }
        limit += random.random_range(0..50_000);
        nsx.control(&mut Call::new(Op::SetLimit, NSX_NO_DOMAIN, limit), None);

        let decision = nsx.schedule(CPU, now, Previous::Blocked, &mut meter);
        meter.start(now);
        now += Span::from_micros(30);
        meter.stop(now);
        let previous = [Previous::Runnable, Previous::Blocked].choose(&mut random);
        nsx.vacate(CPU, now, *previous.unwrap(), &mut meter);
        if let Some(vcpu) = decision.run {
            nsx.context_saved(vcpu, now);
        }
    }
}

#[test]
fn the_invariants_hold_while_domains_come_and_go() {
    let mut accepted = [0; OPS.len()];
    for seed in 0..50 {
        let run = std::panic::AssertUnwindSafe(|| churn(seed, &mut accepted));
        std::panic::catch_unwind(run).unwrap_or_else(|_| panic!("seed {seed} failed"));
    }
    assert!(accepted.iter().all(|&count| count > 100), "{accepted:?}");
}

#[test]
fn an_adopted_domain_does_not_run_before_dom0_has_settled() {
    let mut nsx = Box::new(Scheduler::new());
    nsx.set_online(CPU, true);
    let steer = |nsx: &mut Scheduler, op, value| {
        let mut call = Call::new(op, NSX_NO_DOMAIN, value);
        nsx.control(&mut call, None);
        call.timeline
    };
    let next = |nsx: &mut Scheduler| {
        let meter = &mut Meter::default();
        nsx.schedule(CPU, HostTime::ZERO, Previous::Blocked, meter)
            .run
    };
    let (domain, vcpus) = add_domain(&mut nsx);
    steer(&mut nsx, Op::SetLimit, 1_000_000_000);
    let notices = steer(&mut nsx, Op::Busy, 0).notices;
    nsx.control(&mut Call::new(Op::Adopt, 1, 0), Some(domain));
    nsx.wake(vcpus[0], CpuSet(1), CPU);
    assert_eq!(next(&mut nsx), None);
    steer(&mut nsx, Op::Settle, notices);
    assert_eq!(next(&mut nsx), Some(vcpus[0]));
}
