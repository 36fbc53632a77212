//! Networks so large that work or memory for each pair of nodes would not do.

use vtsim_netmodel::Receivers;
use vtsim_plan::{EthernetHeader, LinkChange, NetworkAction};

use super::*;

const NODES: u16 = 10_000;

fn arrivals(model: &mut Model, now: VirtualTime) -> Vec<(FrameId, VirtualTime)> {
    let arrival = |fate| match fate {
        Fate::Deliver { frame, due, .. } => Some((frame.id, due)),
        _ => None,
    };
    fates(model, now).into_iter().filter_map(arrival).collect()
}

/// Each node is 10 µs from its switch, which is 100 µs from the next. They are dealt out in turn.
fn ring(switches: u16) -> Network {
    let switch = |number: u16| u32::from(NODES + number % switches);
    let own = (0..NODES).map(|node| (node.into(), switch(node), wire(10, None)));
    let trunks = (0..switches).map(|it| (switch(it), switch(it + 1), wire(100, None)));
    network(NODES, switches, &Vec::from_iter(own.chain(trunks)))
}

fn lookaheads(model: &mut Model) -> Vec<Span> {
    Vec::from_iter((0..NODES).map(|node| model.lookahead(InterfaceId(node))))
}

#[test]
fn every_node_on_a_ring_of_switches_gets_a_frame_on_time() {
    let mut model = Model::new(&ring(10), 1);
    for node in 0..NODES {
        model.submit(frame(node.into(), node, (node + 3) % NODES, 100), micros(0));
    }
    let times = arrivals(&mut model, micros(1000)).into_iter();
    assert!(times.map(|(_, due)| due).eq([micros(320); NODES as usize]));
}

#[test]
fn lookaheads_follow_an_event_where_each_node_has_its_own_switch() {
    let mut model = Model::new(&ring(NODES), 1);
    let mut expected = vec![Span::from_micros(120); NODES.into()];
    assert!(lookaheads(&mut model) == expected);
    let change = LinkChange {
        latency: Some(Span::from_micros(4)),
        ..LinkChange::default()
    };
    let ends = [7, u32::from(NODES) + 7].map(Vertex);
    model.change(&NetworkAction::Link(ends, [change.clone(), change].into()));
    expected[6..=8].fill(Span::from_micros(114));
    assert!(lookaheads(&mut model) == expected);
}

#[test]
fn a_pair_draws_the_same_whether_or_not_many_others_have_used_the_mesh_meanwhile() {
    let mut network = network(NODES, 0, &[]);
    network.mesh = Some(LinkSettings {
        jitter: Span::from_micros(500),
        ..wire(1000, None)
    });
    let of_one_pair = |others: u16| {
        let mut model = Model::new(&network, 1);
        model.submit(frame(0, 0, 1, 100), micros(0));
        for (from, to) in (0..others).flat_map(|from| (1000..NODES).map(move |to| (from, to))) {
            model.submit(frame(1, from, to, 100), micros(0));
        }
        // This one is on its wire when the sampling period ends.
        model.submit(frame(2, 1, 0, 100), micros(9999));
        model.submit(frame(3, 0, 1, 100), micros(20_000));
        let mut all = arrivals(&mut model, micros(30_000));
        all.retain(|(id, _)| *id != FrameId(1));
        all
    };
    let alone = of_one_pair(0);
    assert_eq!(alone.len(), 3);
    assert_eq!(of_one_pair(8), alone);
}

#[test]
fn the_addresses_that_interfaces_boot_with_take_no_room_from_those_that_are_learnt() {
    let mut network = ring(10);
    network.segments = vec![network.interface_ids().collect()];
    for interface in &mut network.interfaces {
        interface.segment = Some(0);
    }
    let mut model = Model::new(&network, 1);
    let foreign = vtsim_plan::Mac([2, 0, 0, 0, 0, 1]);
    let sources = (1..NODES).map(|node| (node, NodeId(node).mac(), 0));
    for (from, source, sent) in sources.chain([(5, foreign, 1000)]) {
        let mut frame = frame(0, from, 0, 100);
        frame.headers.source = source;
        model.submit(frame, micros(sent));
    }
    fates(&mut model, micros(2000));
    let addresses = [&foreign.0[..], &NodeId(0).mac().0, &[8, 0]].concat();
    let header = EthernetHeader::try_from(addresses).unwrap();
    let receivers = model.receivers(InterfaceId(0), &header, micros(2000));
    assert!(receivers == Receivers::One(InterfaceId(5)));
}
