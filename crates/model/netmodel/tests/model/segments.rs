//! Who gets a frame on an Ethernet segment.

use vtsim_netmodel::Receivers::{self, Flood, Nobody, One};
use vtsim_plan::Mac;

use super::*;

const ROAMING: Mac = Mac([2, 0, 0, 0, 0, 9]);
const BROADCAST: Mac = Mac([0xff; 6]);
const LACP: Mac = Mac([1, 0x80, 0xc2, 0, 0, 2]);

fn mac(node: u16) -> Mac {
    NodeId(node).mac()
}

fn flood(to: [u16; 2]) -> Receivers {
    Flood(to.map(InterfaceId).into())
}

/// Nodes 0 to 2 are on a switch, 200 µs apart. Nodes 3 and 4 have a link of their own.
fn lab() -> Model {
    let links = [(0, 5), (1, 5), (2, 5), (3, 4)].map(|(a, b)| (a, b, wire(100, None)));
    let mut network = network(5, 1, &links);
    network.segments = vec![
        (0..3).map(InterfaceId).collect(),
        (3..5).map(InterfaceId).collect(),
    ];
    for (index, interface) in network.interfaces.iter_mut().enumerate() {
        interface.segment = Some(index / 3);
    }
    let mut model = Model::new(&network, 1);
    model.work_ahead(Span::from_millis(1));
    model
}

fn send(model: &mut Model, at_us: u64, from: u16, [destination, source]: [Mac; 2]) -> Receivers {
    while model
        .poll_ahead(micros(at_us), VirtualTime::NEVER)
        .is_some()
    {}
    let header = [&destination.0[..], &source.0, &[8, 0]].concat();
    let receivers = model.receivers(
        InterfaceId(from),
        header[..].try_into().unwrap(),
        micros(at_us),
    );
    let all = match &receivers {
        Nobody => vec![],
        One(to) => vec![*to],
        Flood(all) => all.clone(),
    };
    for to in all {
        model.submit(
            Frame {
                headers: Headers::read(&header),
                ..frame(0, from, to.0, 60)
            },
            micros(at_us),
        );
    }
    receivers
}

#[test]
fn a_switch_floods_only_its_own_segment_and_a_plain_link_carries_anything() {
    let model = &mut lab();
    assert_eq!(send(model, 0, 0, [mac(1), mac(0)]), One(InterfaceId(1)));
    for destination in [BROADCAST, ROAMING, mac(3)] {
        assert_eq!(send(model, 0, 0, [destination, mac(0)]), flood([1, 2]));
    }
    for addresses in [[LACP, mac(0)], [mac(0), mac(0)], [mac(1), BROADCAST]] {
        assert_eq!(send(model, 0, 0, addresses), Nobody);
    }
    for destination in [LACP, BROADCAST, mac(0), mac(3)] {
        assert_eq!(
            send(model, 0, 3, [destination, ROAMING]),
            One(InterfaceId(4))
        );
    }
}

#[test]
fn an_address_moves_when_a_frame_from_it_has_arrived_and_no_sooner() {
    let model = &mut lab();
    assert_eq!(send(model, 0, 2, [mac(0), mac(1)]), flood([0, 1]));
    assert_eq!(send(model, 199, 0, [mac(1), mac(0)]), One(InterfaceId(1)));
    assert_eq!(send(model, 201, 0, [mac(1), mac(0)]), One(InterfaceId(2)));
    assert_eq!(send(model, 300, 2, [mac(0), mac(1)]), One(InterfaceId(0)));
    // Its first owner takes it back.
    assert_eq!(send(model, 1000, 1, [mac(2), mac(1)]), flood([0, 2]));
    assert_eq!(send(model, 2000, 0, [mac(1), mac(0)]), One(InterfaceId(1)));
}
