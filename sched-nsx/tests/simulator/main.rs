//! Drives the real scheduler with a seeded model of Xen, Dom0 and guests. It checks safety at every
//! step, and progress at every limit. The scheduler's own assertions are on too. A failure names
//! its seed.

mod bad_slots;
mod churn;
mod control;
mod counted;
mod dilation;
mod dom0;
mod events;
mod guest;
mod machine;
mod psx;

use machine::{Machine, Tally};
use nsx_abi::control::Policy;

const SEEDS: u64 = 300;

#[test]
fn clocks_are_safe_and_make_progress() {
    let mut total = Tally::default();
    for seed in 0..SEEDS {
        let policy = match seed % 6 {
            0 => Policy::Sfs,
            1 => Policy::Sts,
            _ => Policy::Exact,
        };
        let tally = std::panic::catch_unwind(|| Machine::new(seed, policy).run());
        let tally = tally.unwrap_or_else(|_| panic!("seed {seed} failed"));
        total.frames += tally.frames;
        total.timers += tally.timers;
        total.halts += tally.halts;
        total.thaws += tally.thaws;
    }
    // The checks mean nothing unless these things happen.
    assert!(
        total.frames > 10_000 && total.timers > 10_000 && total.halts > 10 && total.thaws > 10,
        "{total:?}"
    );
}

#[test]
fn a_seed_replays() {
    assert_eq!(
        Machine::new(7, Policy::Exact).run(),
        Machine::new(7, Policy::Exact).run()
    );
}
