mod alterations;
mod behaviour;
mod large;
mod properties;
mod queues;
mod radios;
mod segments;

use std::num::NonZero;

use vtsim_netmodel::{Fate, Frame, FrameId, Headers, Model};
use vtsim_plan::{
    BitRate, Capacity, InterfaceId, Link, LinkSettings, Network, NodeId, Span, Vertex, VirtualTime,
};

fn micros(micros: u64) -> VirtualTime {
    VirtualTime::ZERO + Span::from_micros(micros)
}

fn megabits(rate: u64) -> BitRate {
    BitRate(NonZero::new(rate * 1_000_000).unwrap())
}

/// At 8 Mbit a byte takes a microsecond.
fn wire(latency_us: u64, rate: Option<u64>) -> LinkSettings {
    LinkSettings {
        latency: Span::from_micros(latency_us),
        capacity: rate.map_or(Capacity::Unlimited, |rate| Capacity::Rate(megabits(rate))),
        ..LinkSettings::default()
    }
}

fn network(nodes: u16, switches: u16, links: &[(u32, u32, LinkSettings)]) -> Network {
    let mut network = Network::of_nodes(
        (0..nodes).map(|node| format!("n{node}")),
        Span::from_millis(10),
    );
    for switch in 0..switches {
        network.add_vertex(&format!("s{switch}"));
    }
    let link = |(a, b, settings): &(u32, u32, LinkSettings)| Link {
        between: [Vertex(*a), Vertex(*b)],
        directions: [
            Some(settings.clone()),
            Some(settings.clone()).filter(|_| a != b),
        ],
        is_attachment: false,
    };
    network.links = links.iter().map(link).collect();
    network
}

fn frame(id: u64, from: u16, to: u16, bytes: u32) -> Frame {
    Frame {
        id: FrameId(id),
        from: InterfaceId(from),
        to: InterfaceId(to),
        bytes,
        is_broadcast: false,
        headers: Headers {
            is_ip: true,
            ..Headers::default()
        },
    }
}

fn fates(model: &mut Model, now: VirtualTime) -> Vec<Fate> {
    std::iter::from_fn(|| model.poll(now)).collect()
}
