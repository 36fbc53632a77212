//! The model against worked examples, and against a naive list on seeded random traffic.

use std::collections::BTreeMap;
use std::iter;

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use vtsim_netmodel::{DropReason, Fate, Frame, FrameId, Model};
use vtsim_plan::{Link, Network, Node, NodeId, Plan, Span, VirtualTime};

const NODES: u16 = 4;

fn model(nodes: u16, network: &Network) -> Model {
    let node = |number| Node {
        vcpus: 1,
        dilation: vtsim_plan::Dilation::NONE,
        kernel_args: String::new(),
        name: format!("n{number}"),
        index: 1,
        image: 0,
        memory_mib: 64,
        start: VirtualTime::ZERO,
        run: None,
        expect: 0,
        services: Vec::new(),
        env: BTreeMap::new(),
    };
    Model::new(&Plan {
        events: Vec::new(),
        policy: vtsim_plan::Policy::Exact,
        tick: Span::from_millis(1),
        seed: 1,
        stop: VirtualTime::NEVER,
        start_date: Span::ZERO,
        arp: false,
        nodes: (0..nodes).map(node).collect(),
        images: vec![Default::default()],
        network: network.clone(),
    })
}

fn mesh(nanos: u64) -> Network {
    let latency = Span::from_nanos(nanos);
    Network::Mesh { latency }
}

fn links(links: impl IntoIterator<Item = ((u16, u16), u64)>) -> Network {
    let link = |((a, b), nanos)| Link {
        between: [NodeId(a), NodeId(b)],
        latency: Span::from_nanos(nanos),
    };
    Network::Links(links.into_iter().map(link).collect())
}

fn frame(id: u64, from: u16, to: u16) -> Frame {
    Frame {
        id: FrameId(id),
        from: NodeId(from),
        to: NodeId(to),
        bytes: 98,
    }
}

fn at(nanos: u64) -> VirtualTime {
    VirtualTime::from_nanos(nanos)
}

fn drain(model: &mut Model, now: VirtualTime) -> Vec<Fate> {
    iter::from_fn(|| model.poll(now)).collect()
}

#[test]
fn a_frame_is_due_one_latency_after_it_was_sent() {
    let mut model = model(2, &mesh(25));
    let (frame, due) = (frame(7, 1, 0), at(125));
    model.submit(frame, at(100));
    assert_eq!(model.next_due(NodeId(0)), Some(due));
    assert_eq!(model.next_due(NodeId(1)), None);
    assert_eq!(model.poll(at(124)), None);
    assert_eq!(drain(&mut model, due), [Fate::Deliver { frame, due }]);
    assert_eq!(model.next_due(NodeId(0)), None);
}

#[test]
fn nodes_do_not_forward() {
    let mut model = model(3, &links([((0, 1), 5), ((1, 2), 5)]));
    let (frame, reason) = (frame(1, 0, 2), DropReason::NoPath);
    model.submit(frame, at(10));
    assert_eq!(model.next_due(NodeId(2)), None);
    assert_eq!(model.poll(at(9)), None);
    assert_eq!(model.poll(at(10)), Some(Fate::Drop { frame, reason }));
}

#[test]
fn nothing_reaches_a_lone_node() {
    assert_eq!(model(1, &mesh(5)).lookahead(NodeId(0)), Span::FOREVER);
}

#[test]
fn a_node_outside_the_plan_has_no_path() {
    for network in [mesh(5), links([((0, 1), 5)])] {
        let mut model = model(2, &network);
        for frame in [frame(1, 0, 9), frame(2, 9, 0)] {
            let reason = DropReason::NoPath;
            model.submit(frame, at(0));
            assert_eq!(model.poll(at(0)), Some(Fate::Drop { frame, reason }));
        }
        assert_eq!(model.lookahead(NodeId(9)), Span::FOREVER);
        assert_eq!(model.next_due(NodeId(9)), None);
    }
}

/// Delays and gaps are tiny so that ties are common.
fn any_network() -> impl Strategy<Value = Network> {
    let pair = (0..NODES - 1).prop_flat_map(|a| (Just(a), a + 1..NODES));
    prop_oneof![
        (0..4_u64).prop_map(mesh),
        btree_map(pair, 0..6_u64, 1..5).prop_map(links),
    ]
}

/// Frames with their send times. Ids rise, and each sender's clock runs on its own.
fn any_traffic() -> impl Strategy<Value = Vec<(Frame, VirtualTime)>> {
    vec((0..NODES, 0..NODES, 0..3_u64), 0..60).prop_map(|sends| {
        let mut clocks = [0; NODES as usize];
        let send = |(id, (from, to, gap))| {
            let clock = &mut clocks[usize::from(from)];
            *clock += gap;
            (frame(id, from, to), at(*clock))
        };
        (0..).zip(sends).map(send).collect()
    })
}

fn naive_latency(network: &Network, from: NodeId, to: NodeId) -> Option<Span> {
    match network {
        Network::Mesh { latency } => (from != to).then_some(*latency),
        Network::Links(links) => links
            .iter()
            .find(|link| link.between == [from, to] || link.between == [to, from])
            .map(|link| link.latency),
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn it_agrees_with_a_sorted_list(
        network in any_network(),
        traffic in any_traffic(),
        polls in vec(0..20_u64, 60),
    ) {
        let mut model = model(NODES, &network);
        let mut list = Vec::new();
        for ((frame, sent), now) in traffic.into_iter().zip(polls) {
            model.submit(frame, sent);
            list.push(match naive_latency(&network, frame.from, frame.to) {
                Some(delay) => (sent + delay, frame, Fate::Deliver { frame, due: sent + delay }),
                None => (sent, frame, Fate::Drop { frame, reason: DropReason::NoPath }),
            });
            list.sort_by_key(|(time, frame, _)| (*time, frame.from, frame.id));

            let expected = (list[0].0 <= at(now)).then(|| list.remove(0).2);
            prop_assert_eq!(model.poll(at(now)), expected);
            prop_assert_eq!(model.in_flight(), list.len());
            prop_assert_eq!(model.next_event(), list.first().map(|entry| entry.0));
            for node in (0..NODES).map(NodeId) {
                let due = list.iter().find_map(|(_, _, fate)| match fate {
                    Fate::Deliver { frame, due } if frame.to == node => Some(*due),
                    _ => None,
                });
                prop_assert_eq!(model.next_due(node), due);
            }
        }
        let rest: Vec<_> = list.into_iter().map(|entry| entry.2).collect();
        prop_assert_eq!(drain(&mut model, VirtualTime::NEVER), rest);
    }

    #[test]
    fn how_senders_interleave_changes_nothing(network in any_network(), traffic in any_traffic()) {
        let fates = |traffic: &[(Frame, VirtualTime)]| {
            let mut model = model(NODES, &network);
            for &(frame, sent) in traffic {
                model.submit(frame, sent);
            }
            drain(&mut model, VirtualTime::NEVER)
        };
        let mut last_sender_first = traffic.clone();
        last_sender_first.sort_by_key(|(frame, _)| NODES - frame.from.0);
        prop_assert_eq!(fates(&traffic), fates(&last_sender_first));
    }

    #[test]
    fn lookahead_is_the_least_delay_into_a_node(network in any_network(), to in 0..NODES) {
        let mut model = model(NODES, &network);
        for from in 0..NODES {
            model.submit(frame(from.into(), from, to), VirtualTime::ZERO);
        }
        let first_arrival = model.next_due(NodeId(to)).unwrap_or(VirtualTime::NEVER);
        prop_assert_eq!(VirtualTime::ZERO + model.lookahead(NodeId(to)), first_arrival);
    }
}
