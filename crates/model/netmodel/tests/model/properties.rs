//! Random networks and traffic, driven as the daemon drives them. A failure names its seed.

use std::collections::BTreeMap;

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use vtsim_plan::{Aqm, Flow, LinkChange, Loss, NetworkAction, Pattern, QueueLimit};

use super::*;

const NODES: u16 = 4;
const END_US: u64 = 100_000_000;

fn any_settings(random: &mut ChaCha8Rng) -> LinkSettings {
    let mut settings = wire(
        random.random_range(0..300),
        *[None, Some(1), Some(8), Some(100)].choose(random).unwrap(),
    );
    if random.random_ratio(1, 8) {
        settings.capacity = Capacity::Trace([1, 1, 4, 9].into());
    }
    LinkSettings {
        jitter: Span::from_micros(*[0, 0, 40, 400].choose(random).unwrap()),
        reorder: random.random(),
        queue: *[
            QueueLimit::Frames(3),
            QueueLimit::Frames(1000),
            QueueLimit::Bytes(5000),
        ]
        .choose(random)
        .unwrap(),
        aqm: *[Aqm::DropTail, Aqm::CoDel, Aqm::FqCoDel, Aqm::Red, Aqm::Step]
            .choose(random)
            .unwrap(),
        ecn: Some(random.random()),
        threshold: Some(QueueLimit::Frames(2)),
        interval: Span::from_millis(random.random_range(1..100)),
        corrupt: *[0.0, 0.2].choose(random).unwrap(),
        loss: Loss::Independent(*[0.0, 0.1].choose(random).unwrap()),
        duplicate: *[0.0, 0.0, 0.2].choose(random).unwrap(),
        ..settings
    }
}

fn any_network(random: &mut ChaCha8Rng) -> Network {
    let mut network = match random.random_range(0..4) {
        0 => {
            let mut mesh = network(NODES, 0, &[]);
            mesh.mesh = Some(any_settings(random));
            mesh
        }
        1 => {
            let mut air = radios::in_a_row(&[0.0, 100.0, 200.0, 300.0]);
            let wireless = air.wireless.as_mut().unwrap();
            wireless.settings = any_settings(random);
            if random.random() {
                // One radio walks off, and another is heard but cannot hear its neighbour.
                let walk = &mut wireless.tracks.get_mut(&NodeId(3)).unwrap().0;
                walk.push((micros(200_000), [600.0, 0.0, 0.0]));
                let deaf = vec![(micros(0), 200.0)];
                wireless.path_loss.insert((NodeId(1), NodeId(0)), deaf);
            }
            air
        }
        _ => {
            let links: Vec<_> = (0..10)
                .map(|a| (a % 7, random.random_range(4..7), any_settings(random)))
                .collect();
            network(NODES, 3, &links)
        }
    };
    if random.random() {
        let (start, stop, pattern) = (micros(0), micros(100_000), Pattern::Poisson);
        network.flows.push(Flow {
            from: Vertex(0),
            to: Vertex(1),
            rate: megabits(4),
            frame_bytes: 500,
            pattern,
            start,
            stop,
        });
    }
    network
}

fn any_change(random: &mut ChaCha8Rng, network: &Network) -> NetworkAction {
    if random.random_ratio(1, 5) {
        return NetworkAction::Partition(
            [vec![NodeId(0)]]
                .into_iter()
                .filter(|_| random.random())
                .collect(),
        );
    }
    let new = any_settings(random);
    let change = LinkChange {
        up: Some(random.random_ratio(2, 3)),
        latency: Some(new.latency),
        capacity: Some(new.capacity),
        ..LinkChange::default()
    };
    let ends = network
        .links
        .choose(random)
        .map_or([Vertex(0), Vertex(1)], |link| link.between);
    NetworkAction::Link(ends, [change.clone(), change].into())
}

/// In time order. The copies of a broadcast follow each other.
fn any_traffic(random: &mut ChaCha8Rng) -> Vec<(VirtualTime, Vec<Frame>)> {
    let (mut now, mut ids) = (0, 0..);
    let mut send = || {
        now += *[0, 1, 30, 2000].choose(random).unwrap();
        let (from, bytes) = (
            random.random_range(0..NODES),
            random.random_range(42..=1514),
        );
        let (is_broadcast, only) = (
            random.random_ratio(1, 6),
            (from + random.random_range(1..NODES)) % NODES,
        );
        let headers = Headers {
            flow: random.random_range(0..4),
            is_ip: random.random_ratio(7, 8),
            is_ecn_capable: random.random(),
            ..Headers::default()
        };
        let receivers = (0..NODES).filter(|&to| to != from && (is_broadcast || to == only));
        (
            micros(now),
            receivers
                .map(|to| Frame {
                    is_broadcast,
                    headers,
                    ..frame(ids.next().unwrap(), from, to, bytes)
                })
                .collect(),
        )
    };
    (0..200).map(|_| send()).collect()
}

fn for_each_seed(check: fn(&mut ChaCha8Rng, Network) -> usize) {
    let run = |seed| {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let network = any_network(&mut random);
        check(&mut random, network)
    };
    let checked: usize = (0..300)
        .map(|seed| {
            std::panic::catch_unwind(|| run(seed)).unwrap_or_else(|_| panic!("seed {seed} failed"))
        })
        .sum();
    assert!(checked > 1000, "only {checked} things were checked");
}

#[test]
fn every_frame_has_one_fate_and_none_comes_before_it_was_promised() {
    for_each_seed(|random, network| {
        let mut model = Model::new(&network, 1);
        // For each frame: the fates still owed, and its send time plus the lookahead then.
        let mut owed = BTreeMap::<FrameId, (u32, VirtualTime)>::new();
        let mut promised = [VirtualTime::NEVER; NODES as usize];
        let (mut now, mut delivered) = (VirtualTime::ZERO, 0);
        for (sent, frames) in any_traffic(random)
            .into_iter()
            .chain([(micros(END_US), vec![])])
        {
            while now < sent || promised.iter().any(|&due| due <= now) {
                now = promised
                    .iter()
                    .fold(sent, |least, &due| least.min(due))
                    .max(now);
                for fate in fates(&mut model, now) {
                    let (Fate::Deliver { frame, .. }
                    | Fate::Drop { frame, .. }
                    | Fate::Duplicate { frame }) = fate;
                    let (fates, earliest) = owed.get_mut(&frame.id).unwrap();
                    *fates = if let Fate::Duplicate { .. } = fate {
                        *fates + 1
                    } else {
                        fates.checked_sub(1).expect("one fate too many")
                    };
                    if let Fate::Deliver { due, .. } = fate {
                        assert!(
                            due == now && due >= promised[frame.to.index()],
                            "it came unannounced"
                        );
                        assert!(due >= *earliest, "it beat the lookahead");
                        delivered += 1;
                    }
                }
                // As in the daemon, only a promise whose time has come is renewed.
                for (node, due) in (0..)
                    .map(InterfaceId)
                    .zip(&mut promised)
                    .filter(|(_, due)| **due <= now)
                {
                    *due = model.next_due(node).unwrap_or(VirtualTime::NEVER);
                    assert!(*due > now);
                }
            }
            if random.random_ratio(1, 40) {
                model.change(&any_change(random, &network));
                promised.fill(now);
                owed.values_mut().for_each(|(_, earliest)| *earliest = now);
            }
            for frame in frames {
                owed.insert(frame.id, (1, sent + model.lookahead(frame.to)));
                model.submit(frame, sent);
                promised[frame.to.index()] = now;
            }
        }
        let fates_owed = owed
            .values()
            .map(|(fates, _)| *fates as usize)
            .sum::<usize>();
        assert_eq!(fates_owed, 0);
        delivered
    });
}

#[test]
fn fates_depend_neither_on_the_order_of_senders_nor_on_polls() {
    for_each_seed(|random, network| {
        let mut traffic = any_traffic(random);
        let (mut early, mut fates_in_order) = (Model::new(&network, 1), Vec::new());
        for (sent, frames) in &traffic {
            if let Some(just_before) = sent.as_nanos().checked_sub(1) {
                fates_in_order.extend(fates(&mut early, VirtualTime::from_nanos(just_before)));
            }
            frames.iter().for_each(|&frame| early.submit(frame, *sent));
        }
        fates_in_order.extend(fates(&mut early, micros(END_US)));

        let mut late = Model::new(&network, 1);
        traffic.sort_by_key(|(_, frames)| std::cmp::Reverse(frames[0].from));
        traffic
            .iter()
            .for_each(|(sent, frames)| frames.iter().for_each(|&frame| late.submit(frame, *sent)));
        assert!(fates(&mut late, micros(END_US)) == fates_in_order);
        assert!(late.take_samples() == early.take_samples());
        fates_in_order.len()
    });
}

#[test]
fn no_link_exceeds_its_rate() {
    for_each_seed(|random, mut network| {
        let rate = random.random_range(1..20);
        let wired = network
            .links
            .iter_mut()
            .flat_map(|link| link.directions.iter_mut().flatten());
        let radio = network.wireless.iter_mut().map(|air| &mut air.settings);
        wired
            .chain(&mut network.mesh)
            .chain(radio)
            .for_each(|settings| settings.capacity = Capacity::Rate(megabits(rate)));
        let mut model = Model::new(&network, 1);
        for (sent, frames) in any_traffic(random) {
            frames
                .into_iter()
                .for_each(|frame| model.submit(frame, sent));
        }
        fates(&mut model, micros(END_US));
        let mut samples = model.take_samples();
        // On a shared medium the rate is a port's or a radio's, not a pair's.
        samples.retain(|sample| !network.links.is_empty() || sample.usage.ends.contains(&None));
        for sample in &samples {
            // A frame counts when it starts, so one at each end of the period may lie partly outside.
            assert!(
                sample.usage.bytes <= rate * sample.length.as_nanos() / 8000 + 2 * 1514,
                "{sample:?}"
            );
        }
        samples.len()
    });
}

#[test]
fn no_radio_sends_or_receives_two_frames_at_once() {
    for_each_seed(|random, _| {
        let places = [(); NODES as usize].map(|()| random.random_range(0.0..500.0));
        let mut network = radios::in_a_row(&places);
        let rate = megabits(*[1, 6, 11, 54, 300].choose(random).unwrap());
        network.wireless.as_mut().unwrap().settings.capacity = Capacity::Rate(rate);
        let mut model = Model::new(&network, random.random());
        for (sent, frames) in any_traffic(random).into_iter().take(60) {
            frames.iter().for_each(|&frame| model.submit(frame, sent));
        }
        let (mut last_ends, mut delivered) = ([VirtualTime::ZERO; NODES as usize], 0);
        for fate in fates(&mut model, micros(END_US)) {
            if let Fate::Deliver { frame, due, .. } = fate {
                // With no latency, a frame was on the air at both its ends just before it is due.
                for end in [frame.to, frame.from].map(InterfaceId::index) {
                    let is_copy =
                        frame.is_broadcast && end == frame.from.index() && last_ends[end] == due;
                    assert!(is_copy || last_ends[end] + rate.time_for(frame.bytes) <= due);
                    last_ends[end] = due;
                }
                delivered += 1;
            }
        }
        delivered
    });
}

#[test]
fn two_ranks_give_each_frame_the_fate_that_one_model_gives() {
    for_each_seed(|random, network| {
        let ranks: Vec<u16> = network
            .names
            .iter()
            .map(|_| u16::from(network.wireless.is_none() && random.random()))
            .collect();
        let (mut whole, mut halves) = (
            Model::new(&network, 1),
            [0, 1].map(|own| Model::of_rank(&network, 1, ranks.clone(), own)),
        );
        for (sent, frames) in any_traffic(random) {
            for frame in frames {
                whole.submit(frame, sent);
                halves[usize::from(ranks[frame.from.index()])].submit(frame, sent);
            }
        }
        let (mut expected, mut found) = (fates(&mut whole, micros(END_US)), Vec::new());
        while let Some(next) = halves
            .iter_mut()
            .min_by_key(|half| half.quiet_until())
            .filter(|half| half.quiet_until() <= micros(END_US))
        {
            found.extend(fates(next, next.quiet_until()));
            for (rank, crossing) in next.take_departures() {
                halves[usize::from(rank)].take_in(&crossing);
            }
        }
        for fates in [&mut expected, &mut found] {
            fates.sort_by_cached_key(|fate| format!("{fate:?}"));
        }
        assert!(found == expected);
        found.len()
    });
}

/// The direct path's promise: it only learns sooner what the netfilter path learns on time.
#[test]
fn working_ahead_changes_no_fate_and_keeps_each_nodes_frames_in_order() {
    for_each_seed(|random, network| {
        let (mut plain, mut ahead) = (Model::new(&network, 1), Model::new(&network, 1));
        ahead.work_ahead(Span::from_millis(1));
        let traffic = any_traffic(random);
        let change_at = traffic.choose(random).unwrap().0 + Span::from_nanos(500);
        let mut change = Some(any_change(random, &network));
        let (mut expected, mut found, mut early) = (Vec::new(), Vec::new(), 0);
        let mut poll = |models: [&mut Model; 2], now, limit| {
            let [plain, ahead] = models;
            expected.extend(std::iter::from_fn(|| plain.poll_ahead(now, now)));
            let before = found.len();
            found.extend(std::iter::from_fn(|| ahead.poll_ahead(now, limit)));
            early += found[before..].iter().filter(|fate| fate.0 > now).count();
        };
        for (sent, frames) in traffic.into_iter().chain([(micros(END_US), vec![])]) {
            if let Some(change) = change.take_if(|_| sent > change_at) {
                poll([&mut plain, &mut ahead], change_at, change_at);
                plain.change(&change);
                ahead.change(&change);
            }
            let limit = change.as_ref().map_or(micros(END_US), |_| change_at);
            if let Some(just_before) = sent.as_nanos().checked_sub(1) {
                let now = VirtualTime::from_nanos(just_before);
                poll([&mut plain, &mut ahead], now, limit);
            }
            for frame in frames {
                plain.submit(frame, sent);
                ahead.submit(frame, sent);
            }
        }
        let deliveries = |fates: &[(VirtualTime, Fate)], node| -> Vec<_> {
            let is_for_node =
                |fate: &Fate| matches!(fate, Fate::Deliver { frame, .. } if frame.to == node);
            let own = fates.iter().filter(|(_, fate)| is_for_node(fate));
            own.copied().collect()
        };
        for node in (0..NODES).map(InterfaceId) {
            assert!(deliveries(&found, node) == deliveries(&expected, node));
        }
        for fates in [&mut expected, &mut found] {
            fates.sort_by_cached_key(|fate| format!("{fate:?}"));
        }
        assert!(found == expected);
        assert!(ahead.take_samples() == plain.take_samples());
        early
    });
}
