//! Small networks against figures worked out by hand.

use vtsim_netmodel::DropReason;
use vtsim_plan::{
    Aqm, Barrier, Flow, LinkChange, Loss, NetworkAction, NodeId, Pattern, QueueLimit,
};

use super::*;

pub type Outcome = Result<u64, DropReason>;

/// Each frame's time of delivery in microseconds, or why there was none, by id.
pub fn outcomes(model: &mut Model) -> Vec<Outcome> {
    let outcome = |fate| match fate {
        Fate::Deliver { frame, due, .. } => Some((frame.id, Ok(due.as_nanos() / 1000))),
        Fate::Drop { frame, reason } => Some((frame.id, Err(reason))),
        Fate::Duplicate { .. } => None,
    };
    let mut all: Vec<_> = fates(model, micros(1_000_000_000))
        .into_iter()
        .filter_map(outcome)
        .collect();
    all.sort_by_key(|(id, _)| *id);
    all.into_iter().map(|(_, outcome)| outcome).collect()
}

/// Each send is from, to, bytes and microseconds.
pub fn loaded(network: &Network, sends: impl IntoIterator<Item = (u16, u16, u32, u64)>) -> Model {
    let mut model = Model::new(network, 1);
    for (id, (from, to, bytes, at)) in (0..).zip(sends) {
        model.submit(frame(id, from, to, bytes), micros(at));
    }
    model
}

pub fn send(
    network: &Network,
    sends: impl IntoIterator<Item = (u16, u16, u32, u64)>,
) -> Vec<Outcome> {
    outcomes(&mut loaded(network, sends))
}

fn one_link(settings: LinkSettings) -> Network {
    network(2, 0, &[(0, 1, settings)])
}

#[test]
fn a_queue_serialises_and_overflows() {
    for queue in [QueueLimit::Frames(2), QueueLimit::Bytes(2999)] {
        let link = one_link(LinkSettings {
            queue,
            ..wire(50, Some(8))
        });
        assert_eq!(
            send(&link, [(0, 1, 1000, 0); 4]),
            [Ok(1050), Ok(2050), Ok(3050), Err(DropReason::Queue)]
        );
    }
}

#[test]
fn frames_take_the_quickest_path_and_never_cross_a_node() {
    let links = [
        (0, 3, 1),
        (3, 1, 100),
        (3, 4, 10),
        (4, 1, 10),
        (0, 2, 1),
        (2, 1, 1),
    ];
    let links = links.map(|(a, b, latency)| (a, b, wire(latency, None)));
    assert_eq!(send(&network(3, 2, &links), [(0, 1, 60, 0)]), [Ok(21)]);
    assert_eq!(
        send(&network(3, 2, &links[4..]), [(0, 1, 60, 0)]),
        [Err(DropReason::NoPath)]
    );
}

#[test]
fn a_loop_lies_between_nodes_on_its_switch() {
    let links = [(0, 3, 0), (1, 3, 0), (3, 3, 70), (3, 4, 5), (2, 4, 0)]
        .map(|(a, b, us)| (a, b, wire(us, None)));
    assert_eq!(
        send(&network(3, 2, &links), [(0, 1, 60, 0), (0, 2, 60, 0)]),
        [Ok(70), Ok(5)]
    );
}

#[test]
fn a_broadcast_crosses_a_shared_link_once() {
    let links = [
        (0, 3, wire(0, Some(8))),
        (3, 1, wire(1, None)),
        (3, 2, wire(2, None)),
    ];
    let mut model = Model::new(&network(3, 1, &links), 1);
    for (id, to) in (0..).zip([1, 2, 1, 2]) {
        model.submit(
            Frame {
                is_broadcast: true,
                ..frame(id, 0, to, 100)
            },
            micros(0),
        );
    }
    assert_eq!(outcomes(&mut model), [Ok(101), Ok(102), Ok(201), Ok(202)]);
}

#[test]
fn a_mesh_limits_each_node_in_and_out() {
    let mut mesh = network(3, 0, &[]);
    mesh.mesh = Some(wire(50, Some(8)));
    assert_eq!(
        send(&mesh, [(0, 1, 1000, 0), (0, 2, 1000, 0)]),
        [Ok(1050), Ok(2050)]
    );
    assert_eq!(
        send(&mesh, [(0, 2, 1000, 0), (1, 2, 1000, 0)]),
        [Ok(1050), Ok(2050)]
    );
}

#[test]
fn a_cut_drops_what_is_on_the_link_and_later_frames_go_around() {
    let links = [
        (0, 1, wire(500, Some(8))),
        (0, 2, wire(400, None)),
        (2, 1, wire(400, None)),
    ];
    let mut model = loaded(
        &network(2, 1, &links),
        [(0, 1, 100, 0), (0, 1, 100, 0), (0, 1, 100, 60)],
    );
    assert!(fates(&mut model, micros(50)).is_empty());
    let cut = LinkChange {
        up: Some(false),
        ..LinkChange::default()
    };
    model.change(&NetworkAction::Link(
        [Vertex(0), Vertex(1)],
        [cut.clone(), cut].into(),
    ));
    assert_eq!(model.lookahead(InterfaceId(1)), Span::from_micros(800));
    assert_eq!(
        outcomes(&mut model),
        [Err(DropReason::Down), Err(DropReason::Down), Ok(860)]
    );
}

#[test]
fn a_trace_loops_shares_opportunities_and_wastes_unused_ones() {
    let link = one_link(LinkSettings {
        capacity: Capacity::Trace([2, 2, 5, 10].into()),
        ..wire(0, None)
    });
    let sends = [
        (764, 0),
        (764, 0),
        (1514, 0),
        (1514, 0),
        (1514, 10_001),
        (3014, 30_000),
    ];
    let times = [2, 2, 2, 5, 12, 32].map(|millis| Ok(millis * 1000));
    assert_eq!(
        send(&link, sends.map(|(bytes, at)| (0, 1, bytes, at))),
        times
    );
}

#[test]
fn codel_waits_an_interval_and_then_drops_ever_faster() {
    let link = one_link(LinkSettings {
        aqm: Aqm::CoDel,
        ..wire(0, Some(8))
    });
    let outcomes = send(&link, [(0, 1, 1000, 0); 300]);
    let dropped = outcomes
        .iter()
        .enumerate()
        .filter(|(_, outcome)| outcome.is_err());
    let drop_millis: Vec<usize> = dropped
        .enumerate()
        .map(|(earlier, (index, _))| index - earlier)
        .collect();
    // Above the target from 5 ms; then gaps of 100 ms over the roots of 1, 1 and 2.
    assert_eq!(drop_millis, [105, 205, 276]);
}

#[test]
fn gilbert_elliott_loses_its_share_in_bursts() {
    let loss = Loss::GilbertElliott {
        to_bad: 0.02,
        to_good: 0.18,
        when_good: 0.0,
        when_bad: 1.0,
    };
    let outcomes = send(
        &one_link(LinkSettings {
            loss,
            ..wire(1, None)
        }),
        (0..50_000).map(|at| (0, 1, 60, at)),
    );
    let lost = outcomes.iter().filter(|outcome| outcome.is_err()).count() as f64;
    let bursts = outcomes
        .windows(2)
        .filter(|pair| pair[0].is_ok() && pair[1].is_err())
        .count() as f64;
    assert!(
        (lost / 50_000.0 - 0.1).abs() < 0.012 && (lost / bursts - 1.0 / 0.18).abs() < 0.5,
        "{lost} in {bursts}"
    );
}

#[test]
fn jitter_reorders_only_when_asked_and_each_link_has_its_own_stream() {
    let jittery = |reorder| LinkSettings {
        jitter: Span::from_micros(90),
        reorder,
        ..wire(100, None)
    };
    let times = |network: &Network, others: &[_]| -> Vec<u64> {
        let sends = (0..200)
            .map(|at| (0, 1, 60, at))
            .chain(others.iter().copied());
        send(network, sends)
            .into_iter()
            .take(200)
            .map(Result::unwrap)
            .collect()
    };
    assert!(times(&one_link(jittery(false)), &[]).is_sorted());
    let alone = times(&one_link(jittery(true)), &[]);
    assert!(!alone.is_sorted());
    assert_eq!(
        times(
            &network(3, 0, &[(2, 1, jittery(true)), (0, 1, jittery(true))]),
            &[(2, 1, 60, 0); 50]
        ),
        alone
    );
}

#[test]
fn flows_send_at_their_rates() {
    let on_off = Pattern::OnOff {
        on: Span::from_millis(10),
        off: Span::from_millis(30),
    };
    for (pattern, expected, tolerance) in [
        (Pattern::Constant, 10_000, 0),
        (Pattern::Poisson, 10_000, 300),
        (on_off, 2500, 0),
    ] {
        let mut link = one_link(wire(1, None));
        let (start, stop) = (micros(5), micros(10_000_005));
        link.flows.push(Flow {
            from: Vertex(0),
            to: Vertex(1),
            rate: megabits(8),
            frame_bytes: 1000,
            pattern,
            start,
            stop,
        });
        let mut model = Model::new(&link, 1);
        assert!(outcomes(&mut model).is_empty() && model.next_due(InterfaceId(1)).is_none());
        let frames: u64 = model
            .take_samples()
            .iter()
            .map(|sample| sample.usage.frames)
            .sum();
        assert!(
            frames.abs_diff(expected) <= tolerance,
            "{pattern:?}: {frames}"
        );
    }
}

#[test]
fn barriers_stack_may_be_one_way_and_end_one_by_one() {
    let mut mesh = network(3, 0, &[]);
    mesh.mesh = Some(wire(1, None));
    let barrier = |from, to, is_one_way| Barrier::new([vec![from], vec![to]], is_one_way);
    let [a, b, c] = [0, 1, 2].map(NodeId);
    let steps = [
        NetworkAction::AddBarrier(barrier(a, b, true)),
        NetworkAction::AddBarrier(barrier(b, a, false)),
        NetworkAction::AddBarrier(barrier(a, c, true)),
        NetworkAction::RemoveBarrier(barrier(a, b, false)),
        NetworkAction::Partition(Vec::new()),
    ];
    let pairs = [(0, 1), (1, 0), (0, 2), (2, 0), (1, 2)];
    let expected: [&[(u16, u16)]; 5] = [
        &[(0, 1)],
        &[(0, 1), (1, 0)],
        &[(0, 1), (1, 0), (0, 2)],
        &[(0, 1), (0, 2)],
        &[],
    ];
    for (last, expected) in expected.into_iter().enumerate() {
        let mut model = Model::new(&mesh, 1);
        steps[..=last].iter().for_each(|step| model.change(step));
        for (id, (from, to)) in (0..).zip(pairs) {
            model.submit(frame(id, from, to, 60), micros(0));
        }
        let all = pairs.into_iter().zip(outcomes(&mut model));
        let stopped = all.filter(|(_, outcome)| *outcome == Err(DropReason::Down));
        assert_eq!(Vec::from_iter(stopped.map(|(pair, _)| pair)), expected);
    }
}

#[test]
fn a_new_seed_gives_the_losses_that_it_would_from_the_start() {
    let link = one_link(LinkSettings {
        loss: Loss::Independent(0.5),
        ..wire(1, None)
    });
    let losses = |first, then: Option<u64>| {
        let mut model = Model::new(&link, first);
        then.into_iter().for_each(|seed| model.reseed(seed));
        (0..64).for_each(|id| model.submit(frame(id, 0, 1, 60), micros(id)));
        outcomes(&mut model)
    };
    assert_eq!(losses(1, Some(2)), losses(2, None));
    assert_ne!(losses(1, Some(2)), losses(1, None));
}

#[test]
fn the_lookahead_is_not_zero_for_an_instant_path_that_no_frame_takes() {
    let shaky = LinkSettings {
        jitter: Span::from_micros(900),
        ..wire(900, None)
    };
    let links = [
        (0, 1, wire(100, None)),
        (0, 2, shaky),
        (2, 1, wire(0, None)),
    ];
    let mut model = Model::new(&network(2, 1, &links), 1);
    assert_eq!(model.lookahead(InterfaceId(1)), Span::from_micros(100));
}
