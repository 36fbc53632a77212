//! PSX under guests that poll for a GVT, which needs a message from each of them.

use nsx_abi::control::{Call, NSX_NO_DOMAIN, Op, Policy};
use nsx_abi::{HostTime, Span};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sched_nsx::{CpuId, CpuSet, Meter, Previous, Scheduler, VcpuSlot};

const STEP: Span = Span::from_micros(100);
const STEPS: u64 = 5_000;
const ANY_CPU: CpuSet = CpuSet(u64::MAX);

struct Guest {
    slot: VcpuSlot,
    /// What it reports, once. With none it never joins.
    lvt: Option<u64>,
    /// Whether it now and then blocks for a step.
    naps: bool,
    steps_run: u64,
    last_step: u64,
    longest_wait: u64,
    last_cpu: Option<CpuId>,
}

#[derive(Default)]
struct Tally {
    /// In the second half, when all have reported.
    late_gvt_rounds: u64,
    late_switches: u64,
    late_migrations: u64,
    longest_wait: u64,
    steps_run: Vec<u64>,
}

/// Each guest is its LVT and whether it naps. Dom0 wakes at random, and must get a CPU at once.
fn simulate(seed: u64, cpus: u16, guests: &[(Option<u64>, bool)], has_counters: bool) -> Tally {
    let (mut random, mut nsx) = (ChaCha8Rng::seed_from_u64(seed), Box::new(Scheduler::new()));
    nsx.control(
        &mut Call::new(Op::SetPolicy, NSX_NO_DOMAIN, Policy::Psx as u64),
        None,
    );
    if !has_counters {
        nsx.ignore_gvt_counters();
    }
    (0..cpus).for_each(|cpu| nsx.set_online(CpuId(cpu), true));
    let mut add = |is_control| {
        let domain = nsx.add_domain(is_control).unwrap();
        nsx.add_vcpu(domain, 0).unwrap()
    };
    let dom0 = add(true);
    let guest = |&(lvt, naps)| Guest {
        slot: add(false),
        lvt,
        naps,
        steps_run: 0,
        last_step: 0,
        longest_wait: 0,
        last_cpu: None,
    };
    let mut guests: Vec<Guest> = guests.iter().map(guest).collect();

    let mut asleep: Vec<VcpuSlot> = guests.iter().map(|guest| guest.slot).collect();
    let mut turns = vec![(None, HostTime::NEVER); cpus.into()];
    let (mut tally, mut now, mut round_began) = (Tally::default(), HostTime::ZERO, 0);
    for step in 1..=STEPS {
        now += STEP;
        let (is_late, wakes_dom0) = (step > STEPS / 2, random.random_ratio(1, 30));
        let woken = std::mem::take(&mut asleep)
            .into_iter()
            .chain(wakes_dom0.then_some(dom0));
        let kicked: Vec<CpuId> = woken
            .filter_map(|slot| nsx.wake(slot, ANY_CPU, CpuId(0)))
            .collect();
        let mut has_dom0_run = false;
        for (cpu, (running, until)) in (0..).map(CpuId).zip(&mut turns) {
            let (mut blocks, mut gives_way) = (false, false);
            if let Some(guest) = guests.iter_mut().find(|guest| Some(guest.slot) == *running) {
                gives_way = guest
                    .lvt
                    .take()
                    .is_some_and(|lvt| nsx.report_lvt(guest.slot, lvt));
                blocks = guest.naps && random.random_ratio(1, 4);
                guest.longest_wait = guest.longest_wait.max(step - guest.last_step);
                (guest.steps_run, guest.last_step) = (guest.steps_run + 1, step);
                tally.late_migrations +=
                    u64::from(guest.last_cpu.replace(cpu) != Some(cpu) && is_late);
                asleep.extend(blocks.then_some(guest.slot));
            }
            let mut must_schedule =
                blocks || gives_way || now >= *until || running.is_none() || kicked.contains(&cpu);
            while must_schedule {
                let previous = if blocks {
                    Previous::Blocked
                } else {
                    Previous::Runnable
                };
                let decision = nsx.schedule(cpu, now, previous, &mut Meter::default());
                if let Some(last) = running.filter(|&last| decision.run != Some(last)) {
                    nsx.context_saved(last, now);
                    tally.late_switches += u64::from(is_late && blocks && last != dom0);
                }
                (*running, *until) = (decision.run, decision.until);
                // Dom0 is done in no time.
                (must_schedule, blocks) = (*running == Some(dom0), true);
                has_dom0_run |= must_schedule;
            }
        }
        assert_eq!(has_dom0_run, wakes_dom0, "seed {seed}");
        if guests.iter().all(|guest| guest.last_step > round_began) {
            round_began = step;
            tally.late_gvt_rounds += u64::from(is_late);
        }
    }
    let wait = |guest: &Guest| guest.longest_wait.max(STEPS - guest.last_step);
    Tally {
        longest_wait: guests.iter().map(wait).max().unwrap(),
        steps_run: guests.iter().map(|guest| guest.steps_run).collect(),
        ..tally
    }
}

/// `behind` guests have the least LVT, and as many as there are CPUs have greater ones.
fn uneven(cpus: u16, behind: u16, naps: bool) -> Vec<(Option<u64>, bool)> {
    let ahead = (0..cpus.into()).map(|rank: u64| (Some(100 + rank), false));
    ahead.chain((0..behind).map(|_| (Some(1), naps))).collect()
}

#[test]
fn the_counters_end_the_deadlock_and_the_livelock_of_least_lvt_first() {
    for (seed, cpus) in (0..4).flat_map(|seed| [(seed, 1), (seed, 2), (seed, 12)]) {
        // The least hold every CPU while they poll.
        let spinning = uneven(cpus, cpus, false);
        let deadlock = simulate(seed, cpus, &spinning, false);
        assert_eq!((deadlock.late_gvt_rounds, deadlock.late_switches), (0, 0));

        // They give their CPUs up all the time, but only to each other.
        let napping = uneven(cpus, 2 * cpus + 1, true);
        let livelock = simulate(seed, cpus, &napping, false);
        assert_eq!(livelock.late_gvt_rounds, 0);
        assert!(livelock.late_switches > 100 && (cpus == 1 || livelock.late_migrations > 100));

        for guests in [spinning, napping] {
            assert!(
                simulate(seed, cpus, &guests, true).late_gvt_rounds >= 15,
                "seed {seed}, {cpus} CPUs"
            );
        }
    }
}

#[test]
fn the_least_gets_most_and_no_report_starves_anyone() {
    for seed in 0..40 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let (cpus, count) = (
            [1, 2, 12][random.random_range(0..3)],
            random.random_range(1..100),
        );
        let lvts = [None, Some(0), Some(1), Some(7), Some(8), Some(u64::MAX)];
        let guests: Vec<_> = (0..count)
            .map(|_| (lvts[random.random_range(0..6)], random.random()))
            .collect();
        // The threshold, a lone guest's longer turn, and two ticks for each other guest.
        let ticks = 10 + 5 + 2 * count / u64::from(cpus) + 2;
        let waited = simulate(seed, cpus, &guests, true).longest_wait;
        assert!(waited <= 10 * ticks, "seed {seed}: {waited} steps");
    }
    let shares = simulate(
        0,
        1,
        &[(Some(5), false), (Some(2), false), (Some(9), false)],
        true,
    )
    .steps_run;
    assert!(shares[1] > 9 * shares[0].max(shares[2]), "{shares:?}");
}
