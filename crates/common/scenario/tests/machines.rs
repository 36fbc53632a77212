//! A node's `image`, `user`, `disks` and `clock`, and their events.

use std::path::Path;

use vtsim_plan::{Action, ContainerSource, Drift, NodeAction, Offset, OnCrash, Scenario, Span};

fn read(keys: &str) -> Result<Scenario, String> {
    let text = format!("[[node]]\nname = 'a'\n{keys}");
    vtsim_scenario::parse(&text, Path::new("s.toml")).map_err(|error| error.cause)
}

#[test]
fn keys_are_read_as_people_write_them() {
    let plan = read(
        "Image = ' DOCKER://localhost:5000/db:1 '\nuser = 70\nworkdir = '/srv'\n\
         clock = { Offset = '−1.5 s', drift = '+0.5 PPM' }\n\
         disks = { '/Data/log/' = '1G', '//Data' = { Size = '8 MiB', Bandwidth = 'unlimited', On_Crash = 'Tear' } }\n\
         [[event]]\nat = '1s'\nnode = 'a'\naction = 'Reboot'\n\
         clock = { step = '30s', drift = '-1%' }\ndisk = { path = '/Data/log/', failing = true }",
    )
    .unwrap();
    let node = &plan.nodes[0];
    let source = ContainerSource::Registry("localhost:5000/db:1".into());
    assert_eq!(plan.images[0].container, Some(source));
    assert_eq!(node.user.as_deref(), Some("70"));
    assert_eq!(
        (node.clock.offset, node.clock.drift),
        (Offset(-1_500_000_000), Drift(500))
    );
    let disks = node.disks.iter().map(|disk| {
        let rate = disk.bandwidth.map(|rate| rate.0.get());
        (
            &*disk.path,
            disk.size_mib,
            disk.latency,
            rate,
            disk.on_crash,
        )
    });
    let latency = Span::from_micros(100);
    assert_eq!(
        Vec::from_iter(disks),
        [
            ("/Data", 8, latency, None, OnCrash::Tear),
            (
                "/Data/log",
                1024,
                latency,
                Some(4_000_000_000),
                OnCrash::Lose
            )
        ]
    );
    let actions = [
        NodeAction::StepClock(Offset(30_000_000_000)),
        NodeAction::SetDrift(Drift(-10_000_000)),
        NodeAction::FailDisk {
            disk: 1,
            is_failing: true,
        },
        NodeAction::Reboot,
    ];
    let found = plan.events.iter().map(|event| event.action.clone());
    assert!(found.eq(actions.map(|action| Action::Node(vtsim_plan::NodeId(0), action))));
}

#[test]
fn mistakes_are_named() {
    let nine = Vec::from_iter((0..9).map(|n| format!("'/{n}' = '8MiB'"))).join(", ");
    let event = "disks = { '/data' = '8MiB' }\n[[event]]\nat = '1s'\nnode = 'a'\n";
    let saved = "{ size = '8MiB', save = true }";
    for (keys, cause) in [
        ("image = 'redis:7'", "write \"docker://redis:7\""),
        ("image = 'redis.tar'", "cannot read redis.tar"),
        ("image = 'docker://-x'", "of the form docker://"),
        ("image = 'https://x/y'", "must be a file, a folder"),
        ("image = '.'\nrootfs = '.'", "cannot have a rootfs too"),
        ("user = 'a:b:c'", "a name or a number"),
        ("workdir = 'srv'", "must start with /"),
        ("disks = { data = '8MiB' }", "starts with /"),
        ("disks = { '/' = '8MiB' }", "cannot be the root"),
        ("disks = { '/a/../proc' = '8MiB' }", "has .. in"),
        ("disks = { '/proc/x' = '8MiB' }", "the system's"),
        ("disks = { '/a' = '8MiB', '/a/' = '8MiB' }", "given twice"),
        ("disks = { '/a' = '1MiB' }", "from 8MiB to 1024GiB"),
        ("disks = { '/a' = '1025GiB' }", "from 8MiB to 1024GiB"),
        ("disks = { '/a' = 256 }", "has no unit"),
        (
            "disks = { '/a' = { save = true } }",
            "this disk has no size",
        ),
        (
            "disks = { '/a' = { size = '8MiB', on_crash = 'loose' } }",
            "\"lose\"",
        ),
        (
            &format!("disks = {{ '/a/b' = {saved}, '/a-b' = {saved} }}"),
            "saved over",
        ),
        (&format!("disks = {{ {nine} }}"), "over 8 disks"),
        ("clock = { drift = 50 }", "ppm, ppb and %"),
        ("clock = { drift = '51%' }", "from -50% to 50%"),
        ("clock = { step = '1s' }", "unknown key \"step\""),
        (
            &format!("{event}clock = {{}}"),
            "neither a step nor a drift",
        ),
        (
            &format!("{event}disk = {{ path = '/date', failing = true }}"),
            "no disk at \"/date\"",
        ),
        (
            &format!("{event}disk = {{ path = '/data' }}"),
            "has no failing",
        ),
        (
            &"[[event]]\nat = '1s'\nnode = 'a'\nclock = { step = '-3650d' }\n".repeat(4),
            "outside the years",
        ),
    ] {
        let error = read(keys).unwrap_err();
        assert!(error.contains(cause), "{keys}: {error}");
    }
}
