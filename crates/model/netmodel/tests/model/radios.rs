//! The radio channel, against figures worked out by hand from 802.11's timings.

use std::collections::BTreeSet;

use vtsim_netmodel::DropReason;
use vtsim_plan::{
    Flow, LinkChange, LinkUsage, Loss, NetworkAction, Pattern, Reach, Track, Wireless,
};

use super::behaviour::{loaded, outcomes, send};
use super::*;

/// At 11 Mbit a full frame takes 192 + 1,118 µs, SIFS 10, an ACK 203, DIFS 50 and a slot 20.
const FULL: u32 = 1514;
const FRAME_US: u64 = 1310;
const EXCHANGE_US: u64 = FRAME_US + 10 + 203 + 50;
const SLOT_US: u64 = 20;

/// At 11 Mbit, with no latency and a range of 250 m.
pub fn in_a_row(positions: &[f64]) -> Network {
    let mut network = network(positions.len().try_into().unwrap(), 0, &[]);
    let tracks = (0..)
        .map(NodeId)
        .zip(positions)
        .map(|(node, &x)| (node, Track(vec![(micros(0), [x, 0.0, 0.0])])));
    network.wireless = Some(Wireless {
        settings: wire(0, Some(11)),
        reach: Reach::Metres(250.0),
        tracks: tracks.collect(),
        path_loss: [].into(),
        budget_db: 100.0,
    });
    network
}

fn air(network: &mut Network) -> &mut Wireless {
    network.wireless.as_mut().unwrap()
}

fn pair_at(capacity: Capacity) -> Network {
    let mut pair = in_a_row(&[0.0, 100.0]);
    air(&mut pair).settings.capacity = capacity;
    pair
}

fn rate(bits: u64) -> Capacity {
    Capacity::Rate(BitRate(NonZero::new(bits).unwrap()))
}

/// The totals of the links whose ends are `wanted`.
fn usage(model: &mut Model, wanted: impl Fn([Option<Vertex>; 2]) -> bool) -> LinkUsage {
    let mut total = LinkUsage::default();
    for sample in model.take_samples() {
        if wanted(sample.usage.ends) {
            total.add(&sample.usage);
        }
    }
    total
}

fn of_radios(model: &mut Model) -> LinkUsage {
    usage(model, |ends| ends[1].is_none())
}

fn broadcast(model: &mut Model, first_id: u64, from: u16, receivers: &[u16], at: u64) {
    for (id, &to) in (first_id..).zip(receivers) {
        let copy = Frame {
            is_broadcast: true,
            ..frame(id, from, to, FULL)
        };
        model.submit(copy, micros(at));
    }
}

/// The slots of back-off that a frame had, if it arrived at `due` and could have begun at `idle`.
fn slots(due: Result<u64, DropReason>, idle: u64) -> u64 {
    let waited = due.unwrap() - FRAME_US - idle;
    assert_eq!(waited % SLOT_US, 0);
    waited / SLOT_US
}

/// What each of `senders` gets through to node 0 in a second, if it always has a frame.
fn frames_in_a_second(mut network: Network, senders: u32) -> Vec<u64> {
    network.flows.extend((1..=senders).map(|from| Flow {
        from: Vertex(from),
        to: Vertex(0),
        rate: megabits(80),
        frame_bytes: FULL,
        pattern: Pattern::Constant,
        start: micros(0),
        stop: VirtualTime::NEVER,
    }));
    let mut model = Model::new(&network, 1);
    fates(&mut model, micros(1_000_000));
    let samples = model.take_samples();
    let delivered = |from| {
        let usages = samples.iter().map(|sample| sample.usage);
        let own = usages.filter(|usage| usage.ends == [from, 0].map(|end| Some(Vertex(end))));
        own.map(|usage| usage.frames).sum()
    };
    (1..=senders).map(delivered).collect()
}

#[test]
fn a_frame_on_a_quiet_channel_takes_its_air_time() {
    for (capacity, micros) in [
        (rate(11_000_000), FRAME_US),
        (rate(1_000_000), 192 + 12_288),
        (rate(250_000), 4 * (192 + 12_288)),
        (rate(6_000_000), 20 + 513 * 4),
        (rate(54_000_000), 20 + 57 * 4),
        (rate(108_000_000), (20 + 57 * 4) / 2),
        (Capacity::Unlimited, 0),
        // At 12 Mbit, 1,536 bytes take 1,024 µs.
        (Capacity::Trace([1].into()), 1000 + 1024),
        // The preamble wastes 30 bytes, so 66 are left for a millisecond that carries 4,500.
        (Capacity::Trace([0, 3, 3].into()), 3000 + 14),
    ] {
        let found = send(&pair_at(capacity.clone()), [(0, 1, FULL, 0)]);
        assert_eq!(found, [Ok(micros)], "{capacity:?}");
    }
}

#[test]
fn a_radio_in_range_waits_for_the_ack_and_backs_off_and_one_far_away_does_not() {
    let row = in_a_row(&[0.0, 100.0, 1000.0, 1100.0]);
    let mut seen = BTreeSet::new();
    for seed in 0..300 {
        let mut model = loaded(&row, [(0, 1, FULL, 0), (1, 0, FULL, 0), (2, 3, FULL, 0)]);
        model.reseed(seed);
        let found = outcomes(&mut model);
        assert_eq!([found[0], found[2]], [Ok(FRAME_US); 2]);
        seen.insert(slots(found[1], EXCHANGE_US));
    }
    assert_eq!(seen, (0..=31).collect());
}

#[test]
fn a_back_off_freezes_while_another_sends_and_two_that_end_together_collide() {
    let row = in_a_row(&[0.0, 10.0, 20.0]);
    let mut ties = 0;
    for seed in 0..200 {
        let run = |senders: &[u16]| {
            let later = senders.iter().map(|&from| (from, 0, FULL, 5));
            let mut model = loaded(&row, [(0, 1, FULL, 0)].into_iter().chain(later));
            model.reseed(seed);
            (outcomes(&mut model), of_radios(&mut model))
        };
        // Each radio has its own draws, so it makes the same ones when it is alone.
        let alone = [1, 2].map(|from| slots(run(&[from]).0[1], EXCHANGE_US));
        let (found, usage) = run(&[1, 2]);
        if alone[0] == alone[1] {
            ties += 1;
            assert!(usage.collisions >= 2 && found.iter().all(Result::is_ok));
        } else {
            let loser = usize::from(alone[1] > alone[0]);
            assert_eq!(slots(found[1 + loser], 2 * EXCHANGE_US), alone[loser]);
            assert_eq!(usage.collisions, 0);
        }
    }
    assert!(ties > 0);
}

#[test]
fn a_radio_that_hears_only_the_ack_waits_for_it() {
    let row = in_a_row(&[0.0, 200.0, 400.0]);
    let found = send(&row, [(0, 1, FULL, 0), (2, 1, FULL, FRAME_US + 100)]);
    assert!(found[0] == Ok(FRAME_US) && slots(found[1], EXCHANGE_US) <= 31);
}

#[test]
fn hidden_broadcasts_are_lost_only_where_they_overlap_and_are_not_retried() {
    let row = in_a_row(&[0.0, 200.0, 400.0, -200.0]);
    for (second_at, in_the_middle) in [
        (FRAME_US - 1, [Err(DropReason::Collision); 2]),
        (FRAME_US, [Ok(FRAME_US), Ok(2 * FRAME_US)]),
    ] {
        let mut model = Model::new(&row, 1);
        broadcast(&mut model, 0, 0, &[3, 2, 1], 0);
        broadcast(&mut model, 3, 2, &[1], second_at);
        let found = outcomes(&mut model);
        assert_eq!(found[..2], [Ok(FRAME_US), Err(DropReason::NoPath)]);
        assert_eq!(found[2..], in_the_middle);
        let (usage, lost) = (of_radios(&mut model), 2 * u64::from(found[2].is_err()));
        assert_eq!(
            [usage.collisions, usage.lost, usage.retries],
            [lost, lost, 0]
        );
    }
}

#[test]
fn hidden_unicast_is_retried_until_it_gets_through_or_is_given_up() {
    let row = in_a_row(&[0.0, 200.0, 400.0]);
    let mut model = loaded(&row, [(0, 1, FULL, 0), (2, 1, FULL, 0)]);
    let found = outcomes(&mut model);
    assert!(
        found
            .iter()
            .all(|due| due.unwrap() > EXCHANGE_US + FRAME_US)
    );
    let usage = of_radios(&mut model);
    assert!(usage.frames == 2 && usage.retries >= 2 && usage.retries == usage.collisions);

    // This broadcast of 87 ms outlasts seven attempts with their longest back-offs.
    let mut model = loaded(&row, [(0, 1, FULL, 0)]);
    let jam = Frame {
        is_broadcast: true,
        ..frame(1, 2, 1, 120_000)
    };
    model.submit(jam, micros(0));
    assert_eq!(outcomes(&mut model), [Err(DropReason::Collision); 2]);
    let usage = self::usage(&mut model, |ends| ends[0] == Some(Vertex(0)));
    assert_eq!([usage.collisions, usage.retries, usage.lost], [7, 6, 1]);
}

#[test]
fn the_window_doubles_with_each_attempt_at_a_radio_out_of_range() {
    let frames = (0..1000).map(|_| (0, 1, FULL, 0));
    let mut model = loaded(&in_a_row(&[0.0, 300.0]), frames);
    let end = micros(1_000_000_000);
    let ends: Vec<_> = std::iter::from_fn(|| model.poll_ahead(end, end)).collect();
    let is_pathless = |fate| {
        matches!(
            fate,
            Fate::Drop {
                reason: DropReason::NoPath,
                ..
            }
        )
    };
    assert!(ends.len() == 1000 && ends.iter().all(|(_, fate)| is_pathless(*fate)));
    let mean_slots = (31 + 63 + 127 + 255 + 511 + 1023 + 1023) / 2;
    let expected_us = 7 * EXCHANGE_US + mean_slots * SLOT_US;
    let mean_us = ends[999].0.as_nanos() / 1000 / 1000;
    assert!(
        mean_us.abs_diff(expected_us) < expected_us / 50,
        "{mean_us}"
    );
}

/// Node 1 hears node 0, which does not hear it.
fn one_way() -> Network {
    let mut pair = in_a_row(&[0.0, 100.0]);
    let deaf = vec![(micros(0), 200.0)];
    air(&mut pair)
        .path_loss
        .insert((NodeId(1), NodeId(0)), deaf);
    pair
}

#[test]
fn a_frame_whose_acks_are_lost_is_delivered_once() {
    let mut model = loaded(&one_way(), [(0, 1, FULL, 0)]);
    assert_eq!(outcomes(&mut model), [Ok(FRAME_US)]);
    let usage = of_radios(&mut model);
    assert_eq!([usage.retries, usage.collisions, usage.lost], [6, 0, 0]);
}

#[test]
fn a_radio_cannot_receive_while_it_sends() {
    let mut model = Model::new(&one_way(), 1);
    broadcast(&mut model, 0, 1, &[0], 0);
    broadcast(&mut model, 1, 0, &[1], 100);
    assert_eq!(outcomes(&mut model)[1], Err(DropReason::Collision));
}

#[test]
fn a_pairs_settings_and_a_partition_apply_to_what_the_channel_has_carried() {
    let mut row = in_a_row(&[0.0, 10.0, 20.0, 30.0, 40.0]);
    air(&mut row).settings.latency = Span::from_micros(7);
    let mut model = loaded(
        &row,
        (1..=4).map(|to| (0, to, FULL, u64::from(to) * 10_000)),
    );
    let [mut lossy, mut cut] = [LinkChange::default(), LinkChange::default()];
    lossy.loss = Some(Loss::Independent(1.0));
    cut.up = Some(false);
    for (to, change) in [(2, lossy), (3, cut)] {
        let changes = [change, LinkChange::default()];
        model.change(&NetworkAction::Link([0, to].map(Vertex), changes.into()));
    }
    model.change(&NetworkAction::Partition(vec![vec![NodeId(4)]]));
    let [loss, down] = [DropReason::Loss, DropReason::Down].map(Err);
    assert_eq!(
        outcomes(&mut model),
        [Ok(10_007 + FRAME_US), loss, down, down]
    );
    assert_eq!(of_radios(&mut model).retries, 0);
}

#[test]
fn a_busy_sender_gets_a_frame_through_in_each_exchange_and_mean_back_off() {
    // At 54 Mbit: the frame, SIFS, an ACK at 24 Mbit, DIFS, and 7.5 slots of 9 µs.
    let at_54 = 248.0 + 16.0 + 28.0 + 34.0 + 67.5;
    for (capacity, micros) in [
        (rate(11_000_000), EXCHANGE_US as f64 + 15.5 * 20.0),
        (rate(54_000_000), at_54),
        (rate(108_000_000), at_54 / 2.0),
        // 60 Mbit: the frame's bytes, and 54/60 of the rest.
        (
            Capacity::Trace([1; 5].into()),
            204.8 + (at_54 - 228.0) * 0.9,
        ),
    ] {
        let frames = frames_in_a_second(pair_at(capacity.clone()), 1)[0];
        let share = frames as f64 * micros / 1e6;
        assert!((0.98..1.02).contains(&share), "{capacity:?}: {share}");
    }
}

#[test]
fn open_senders_share_the_channel_and_hidden_ones_waste_it() {
    let open = frames_in_a_second(in_a_row(&[0.0, -100.0, 100.0]), 2);
    assert!(
        open.iter().all(|frames| (250..300).contains(frames)),
        "{open:?}"
    );
    let hidden = frames_in_a_second(in_a_row(&[0.0, -200.0, 200.0]), 2);
    assert!((200..400).contains(&(hidden[0] + hidden[1])), "{hidden:?}");

    let mut unlimited = in_a_row(&[0.0, -200.0, 200.0]);
    air(&mut unlimited).settings.capacity = Capacity::Unlimited;
    assert_eq!(frames_in_a_second(unlimited, 2), [6606; 2]);
}

#[test]
fn reach_follows_movement_and_path_loss() {
    let mut pair = in_a_row(&[0.0, 0.0]);
    let wireless = air(&mut pair);
    // 100 dB is reached at 100 m.
    wireless.reach = Reach::LogDistance {
        reference_db: 40.0,
        exponent: 3.0,
    };
    let walk = &mut wireless.tracks.get_mut(&NodeId(1)).unwrap().0;
    walk.push((micros(200_000), [0.0, 120.0, 160.0]));
    wireless
        .path_loss
        .insert((NodeId(0), NodeId(1)), vec![(micros(300_000), 99.0)]);
    let sends = [(0, 99_000), (0, 101_000), (0, 301_000), (1, 302_000)]
        .map(|(from, at)| (from, 1 - from, 100, at));
    let heard: Vec<bool> = send(&pair, sends).iter().map(Result::is_ok).collect();
    assert_eq!(heard, [true, false, true, false]);
}
