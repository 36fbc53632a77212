//! The readers of users' files.

use std::path::Path;

use vtsim_formats::{Flaw, read_graph_file, read_movement, read_text, read_trace};
use vtsim_netmodel::{Fate, Frame, FrameId, Headers, Model};
use vtsim_plan::{Action, InterfaceId, Scenario, Span, VirtualTime};

use crate::Target;

pub const SCENARIO: Target = Target {
    name: "scenario",
    check: |input| read_with(input, scenario).is_some_and(gives_each_frame_a_fate),
    seeds: || {
        vec![
            include_bytes!("../seeds/wired.toml").into(),
            include_bytes!("../seeds/routed.toml").into(),
            include_bytes!("../seeds/machines.toml").into(),
            include_bytes!("../seeds/wireless.toml").into(),
        ]
    },
};

pub const TOPOLOGY: Target = Target {
    name: "topology",
    check: |input| {
        read_with(input, |text| read_graph_file(text, |_| true))
            .inspect(|file| assert!(!file.graph.vertices.is_empty()))
            .is_some()
    },
    seeds: || {
        vec![
            include_bytes!("../seeds/graph.gml").into(),
            include_bytes!("../seeds/graph.graphml").into(),
            include_bytes!("../seeds/yed.graphml").into(),
        ]
    },
};

pub const TRACE: Target = Target {
    name: "trace",
    check: |input| {
        let millis = read_with(input, read_trace);
        millis
            .inspect(|millis| assert!(millis.is_sorted() && millis.last() > Some(&0)))
            .is_some()
    },
    seeds: || vec![b"0\n1\n1 # two\n\n70\n".into()],
};

pub const MOVEMENT: Target = Target {
    name: "movement",
    check: |input| {
        let Some(movement) = read_with(input, read_movement) else {
            return false;
        };
        for track in movement.tracks.values() {
            assert!(track.0.is_sorted_by_key(|(time, _)| time));
            assert!(
                track
                    .0
                    .iter()
                    .flat_map(|(_, place)| place)
                    .all(|metres| metres.is_finite())
            );
        }
        true
    },
    seeds: || {
        vec![
            b"#3D\n0 1 1 7\n2.0 0 0 7 4 1e1 20 7\n".into(),
            b"$node_(6) set X_ 0.0\n$ns_ at 4.0 \"$node_(6) setdest 30.0 1e2 10.0\"\n$ns_ at 5 \"$node_(6) set Y_ 2\"".into(),
            b"0.0 nem:1 pathloss nem:2,90 nem:3,100,120\n2 nem:1 location gps 60.0,10.0,3.0,msl\n".into(),
            b"0 nem:1 commeffect nem:2,0.1,0,0,0,0,0\n0 nem:1 fadingselection nem:2,none\n1 nem:2 pathloss nem:1,80".into(),
        ]
    },
};

pub const TEXT: Target = Target {
    name: "text",
    check: |input| {
        let text = read_text(Ok(input), 1).ok();
        text.inspect(|text| assert!(!text.contains(['\r', '\0'])))
            .is_some()
    },
    seeds: || {
        vec![
            b"\xef\xbb\xbf5\xc2\xb5s\r\n".into(),
            b"\xff\xfe5\0\xb5\0s\0\r\0".into(),
            b"\x1f\x8b\x08\0\0\0\0\0\0\x03\x33\xe4\x02\0\x53\xfc\x51\x67\x02\0\0\0".into(),
        ]
    },
};

/// A refusal must have a cause, and name one of the lines.
fn read_with<T>(input: &[u8], read: fn(&str) -> Result<T, Flaw>) -> Option<T> {
    let text = read_text(Ok(input), 1).ok()?;
    let lines = 1..=text.lines().count() + 1;
    read(&text)
        .inspect_err(|flaw| assert!(lines.contains(&flaw.line) && !flaw.cause.is_empty()))
        .ok()
}

fn scenario(text: &str) -> Result<Scenario, Flaw> {
    let plan = vtsim_scenario::parse(text, Path::new("/nonexistent/scenario.toml"));
    // An error in a file that it names has no line here.
    plan.map_err(|error| {
        Flaw::new(
            error
                .line
                .filter(|_| error.file.ends_with("scenario.toml"))
                .unwrap_or(1),
            error.cause,
        )
    })
}

/// The model trusts a plan, so whatever the reader lets through must work there.
fn gives_each_frame_a_fate(mut plan: Scenario) -> bool {
    // A fast flow, or a slow link that is sampled often, would take any time.
    plan.network.flows.clear();
    plan.network.sample_period = Span::from_secs(86_400);
    let mut model = Model::new(&plan.network, plan.seed);
    for event in plan.events.iter().step_by(2) {
        if let Action::Network(action) = &event.action {
            model.change(action);
        }
    }
    let nodes: Vec<InterfaceId> = plan.network.interface_ids().take(8).collect();
    let pairs = nodes
        .iter()
        .flat_map(|&from| nodes.iter().map(move |&to| (from, to)));
    let mut owed = 0;
    for (id, (from, to)) in (0..).zip(pairs.filter(|(from, to)| from != to)) {
        model.submit(
            Frame {
                id: FrameId(id),
                from,
                to,
                bytes: 1514,
                is_broadcast: false,
                headers: Headers::default(),
            },
            VirtualTime::ZERO,
        );
        owed += 1;
    }
    while let Some(fate) = model.poll(VirtualTime::NEVER) {
        owed += if matches!(fate, Fate::Duplicate { .. }) {
            1
        } else {
            -1
        };
    }
    assert_eq!(owed, 0);
    true
}
