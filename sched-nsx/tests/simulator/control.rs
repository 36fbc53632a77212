//! The control call under nonsense.

use nsx_abi::control::{Call, Fault, MAX_NANOS, NSX_NO_DOMAIN, Op};
use nsx_abi::{HostTime, Span};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sched_nsx::{CpuId, CpuSet, Meter, Previous, Scheduler};

/// Overflow checks are on in tests, so a wrap would panic here.
#[test]
fn no_call_panics_and_a_refused_one_changes_nothing() {
    let extremes = [
        0,
        1,
        10_000,
        1 << 32,
        MAX_NANOS,
        MAX_NANOS + 1,
        u64::MAX - 1,
        u64::MAX,
    ];
    let mut refusals = [0; 8];
    for seed in 0..200 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let mut nsx = Box::new(Scheduler::new());
        nsx.set_online(CpuId(0), true);
        let slots = [true, false, false].map(|is_control| nsx.add_domain(is_control));
        let vcpus = slots.map(|slot| nsx.add_vcpu(slot.unwrap(), 0).unwrap());
        nsx.control(&mut Call::new(Op::Attach, 1, 0), slots[1]);
        let (mut now, mut meter) = (HostTime::ZERO, Meter::default());
        for _ in 0..300 {
            let slot = *[slots[0], slots[1], slots[2], None]
                .choose(&mut random)
                .unwrap();
            let read = |nsx: &mut Scheduler| {
                let mut call = Call::new(Op::Read, slot.map_or(NSX_NO_DOMAIN, |_| 1), 0);
                nsx.control(&mut call, slot);
                call
            };
            let before = read(&mut nsx);
            let domain = *[1, NSX_NO_DOMAIN].choose(&mut random).unwrap();
            let mut call = Call::new(Op::Read, domain, *extremes.choose(&mut random).unwrap());
            call.op = random.random_range(0..32);
            call.version += u32::from(random.random_ratio(1, 50));
            nsx.control(&mut call, slot);
            if let Some(fault) = Fault::from_number(call.fault) {
                refusals[fault as usize] += 1;
                assert_eq!(read(&mut nsx), before, "seed {seed}");
            }
            nsx.wake(vcpus[random.random_range(1..3)], CpuSet(1), CpuId(0));
            meter.start(now);
            now += Span::from_micros(100);
            let previous = *[Previous::Runnable, Previous::Blocked]
                .choose(&mut random)
                .unwrap();
            nsx.schedule(CpuId(0), now, previous, &mut meter);
        }
    }
    assert!(refusals[1..].iter().all(|&count| count > 0), "{refusals:?}");
}
