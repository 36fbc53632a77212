use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};
use vtsim_fuzz::TARGETS;

#[test]
fn every_seed_is_valid() {
    for target in &TARGETS {
        assert!(
            (target.seeds)().iter().all(|seed| (target.check)(seed)),
            "{}",
            target.name
        );
    }
}

fn junk() -> impl Strategy<Value = Vec<u8>> {
    let extremes = vec![
        "0",
        "-1",
        "1e308",
        "nan",
        "4294967296",
        "18446744073709551615",
    ];
    prop_oneof![
        prop::collection::vec(any::<u8>(), 0..4),
        "[\\[\\]{}\"'<>/&#=,:.µ\n 0-9e-]{0,3}".prop_map(Vec::from),
        select(extremes).prop_map(Vec::from),
    ]
}

proptest! {
    #![proptest_config(Config { cases: 20_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    /// Each target asserts what must hold of it.
    #[test]
    fn damaged_input_is_read_or_refused(
        target in 0..TARGETS.len(),
        seed in any::<Index>(),
        changes in prop::collection::vec((any::<Index>(), 0..4_usize, junk()), 1..3),
    ) {
        let mut input = seed.get(&(TARGETS[target].seeds)()).clone();
        for (at, cut, junk) in changes {
            let at = at.index(input.len() + 1);
            input.splice(at..input.len().min(at + cut), junk);
        }
        (TARGETS[target].check)(&input);
    }
}
