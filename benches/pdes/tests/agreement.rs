//! Ranks whose steps and messages interleave at random commit what one process does.

use std::collections::VecDeque;

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use vtsim_pdes::{Kind, Mode, Model, Outcome, Progress, Rank, Time, sequential};

fn interleaved(model: &Model, mode: Mode, random: &mut Pcg64Mcg) -> (Outcome, u64) {
    let count = model.ranks as usize;
    let mut ranks: Vec<_> = (0..model.ranks)
        .map(|own| Rank::new(model, mode, own))
        .collect();
    let mut wires = vec![vec![VecDeque::new(); count]; count];
    let mut done = vec![false; count];
    for _ in 0..100_000 {
        let own = random.random_range(0..count);
        for (from, wire) in (0..).zip(&mut wires[own]) {
            let arrived = random.random_range(0..=wire.len());
            wire.drain(..arrived)
                .for_each(|message| ranks[own].receive(from, message));
        }
        done[own] = matches!(ranks[own].step(), Progress::Done);
        for (to, outbox) in ranks[own].outboxes.iter_mut().enumerate() {
            wires[to][own].extend(outbox.drain(..));
        }
        if !done.contains(&false) {
            let outcome = ranks
                .iter()
                .map(Rank::outcome)
                .fold(Outcome::default(), Outcome::and);
            return (outcome, ranks.iter().map(|rank| rank.rollbacks).sum());
        }
    }
    panic!("the ranks did not finish");
}

#[test]
fn both_modes_commit_the_sequential_result() {
    let (mut rollbacks, mut infections) = (0, 0);
    for seed in 0..40 {
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        let model = Model {
            kind: [Kind::Phold, Kind::Disease][random.random_range(0..2)],
            ranks: random.random_range(1..=5),
            processes: random.random_range(1..6),
            messages: random.random_range(1..40),
            locality: random.random(),
            lookahead: [0.1, 1.0][random.random_range(0..2)],
            end: Time::from_units(7.0),
            extra_work: 0,
        };
        let expected = sequential(&model);
        assert_eq!(
            interleaved(&model, Mode::Conservative, &mut random),
            (expected, 0),
            "seed {seed}"
        );
        let (outcome, undone) = interleaved(&model, Mode::Optimistic, &mut random);
        assert_eq!(outcome, expected, "seed {seed}");
        (rollbacks, infections) = (rollbacks + undone, infections + expected.infections);
    }
    assert!(
        rollbacks > 1000 && infections > 20,
        "{rollbacks} {infections}"
    );
}
