use crate::harness::*;

pub static PING: SharedRun = SharedRun::new(|| Run::passing(&example("ping.toml"), &[]));

#[test]
fn the_ping_example_shows_its_link() {
    let run = &*PING;
    let times = ping_times(&run.printed("stdout"));
    assert_eq!(times.len(), 4);
    assert!(
        times
            .iter()
            .all(|time| (50 * MS..=50 * MS + 300 * US).contains(time)),
        "{times:?}"
    );
    assert_eq!(ping_times(&run.stdout("client")), times);
    assert_eq!(run.warnings(), [""; 0]);
}

#[test]
fn a_node_sends_nothing_of_its_own_accord() {
    let run = &*PING;
    assert_eq!(run.number("/frames/sent"), 8);
}

#[test]
fn a_run_ends_with_its_last_command() {
    let run = &*PING;
    assert_eq!(
        run.number("/virtual_ns"),
        run.number("/nodes/client/ended_ns")
    );
}

#[test]
fn a_nodes_console_is_kept() {
    let run = &*PING;
    assert!(
        run.file("nodes/server/console.log")
            .contains("Linux version")
    );
}

#[test]
fn the_readme_shows_what_the_ping_example_prints() {
    let run = &*PING;
    let times = ping_times(&run.printed("stdout"));
    // Debian's updates move the last digits, so the README says which rig printed its sample.
    let readme = include_str!("../../../README.md");
    let is_that_rig = readme.contains(run.summary()["rig_id"].as_str().unwrap());
    assert_eq!(ping_times(readme).len(), times.len());
    for (shown, time) in ping_times(readme).into_iter().zip(times) {
        assert_near(time, shown, if is_that_rig { 0 } else { 10 * US });
    }
}

#[test]
fn round_trips_follow_the_links_whatever_the_neighbours_do() {
    let run = Run::passing(
        r#"
        [[node]]
        name = "client"
        programs = ["vtsim-probe"]
        start = "100ms"
        run = """
            vtsim-probe round-trips near 5
            vtsim-probe round-trips far 5
            until [ "$(date +%S)" = 02 ]; do sleep 0.01; done
            vtsim-probe round-trips far 5
            ping -c 1 -W 1 busy1 >&2 || true
        """
        [[node]]
        name = "near"
        programs = ["vtsim-probe"]
        services = ["vtsim-probe echo"]
        [[node]]
        name = "far"
        programs = ["vtsim-probe"]
        services = ["vtsim-probe echo"]
        [[node]]
        name = "busy"
        count = 4
        start = "2s"
        dilation = 0.25
        services = ["yes >/dev/null & sleep 0.3; kill $!"]
        [[link]]
        between = ["client", "near"]
        [[link]]
        between = ["client", "far"]
        latency = "25ms"
        "#,
        &[],
    );
    let times = run.numbers("client");
    let (near, far, far_under_load) = (&times[..5], &times[5..10], &times[10..]);
    for time in [far, far_under_load].concat() {
        assert!((50 * MS..=50 * MS + 300 * US).contains(&time), "{times:?}");
    }
    assert_near(median(far) - median(near), 48 * MS, 20 * US);
    assert_near(median(far_under_load), median(far), 20 * US);
    for index in 1..=4 {
        let busy_on_its_clock = 4 * run.number(&format!("/nodes/busy{index}/cpu_ns"));
        assert!(busy_on_its_clock > 290 * MS);
    }
    assert!(run.file("nodes/client/stderr").contains("100% packet loss"));
    assert_eq!(run.number("/frames/dropped/no_path"), 1);
    let warning = "client: warning: every frame that it sent to busy1 was dropped as no_path";
    assert!(run.warnings().iter().any(|line| line.starts_with(warning)));
}

/// A's own message reaches C after 4 ms of work and one link, and B's after two links, 1 ms later. On a
/// shared CPU, A loses that lead whenever its neighbours, which poll, get a turn during its work.
#[test]
fn no_message_overtakes_its_cause() {
    let scenario = r#"
        [network]
        latency = "5ms"
        [[node]]
        name = "a"
        programs = ["vtsim-probe"]
        start = "100ms"
        run = "POLL=1 vtsim-probe triangle-a b c 200 4000"
        [[node]]
        name = "b"
        programs = ["vtsim-probe"]
        services = ["POLL=1 vtsim-probe triangle-b c"]
        [[node]]
        name = "c"
        programs = ["vtsim-probe"]
        run = "POLL=1 vtsim-probe triangle-c 200"
    "#;
    // The baselines' CPUs are as slow.
    let dilated = scenario.replace("programs =", "dilation = 0.25\nprograms =");
    let run = Run::passing(&dilated, &[]);
    assert_eq!(run.numbers("c"), [200, 0]);
    assert_eq!(run.number("/frames/delivered"), 800);
    for scheduler in ["credit", "credit2"] {
        let mut run = Run::start(scenario, &["--scheduler", scheduler]);
        run.finish(0, "passed");
        assert!(
            run.numbers("c")[1] >= 10,
            "{scheduler}: {}",
            run.stdout("c")
        );
    }
}

pub static LONG_LINK: SharedRun = SharedRun::new(|| {
    Run::passing(
        r#"
        [network]
        latency = "100ms"
        arp = true
        [[node]]
        name = "server"
        programs = ["vtsim-probe"]
        services = [
            "cd /tmp; head -c 5000000 /dev/urandom >data; sha256sum data; httpd -f",
        ]
        run = "vtsim-probe collect"
        [[node]]
        name = "client"
        programs = ["vtsim-probe"]
        start = "1s"
        run = """
            set -e
            ping -4 -c 2 server >&2
            ping -6 -c 2 server >&2
            vtsim-probe burst server 5000
            cd /tmp; wget -q http://198.18.0.1/data; sha256sum data >&2
        """
        [[node]]
        name = "bystander"
        "#,
        &[],
    )
});

#[test]
fn a_long_link_holds_a_whole_burst() {
    let run = &*LONG_LINK;
    assert_eq!(run.numbers("server"), Vec::from_iter(0..5000));
    // All 5,000 were sent before the first arrived.
    assert!(
        run.numbers("client")[0] < 100 * MS,
        "{}",
        run.stdout("client")
    );
}

#[test]
fn a_long_link_carries_tcp_intact() {
    let run = &*LONG_LINK;
    let (printed, checksum) = (
        run.file("nodes/client/stderr"),
        run.file("nodes/server/services/1.log"),
    );
    assert!(
        checksum.len() > 64 && printed.ends_with(&checksum),
        "{printed}"
    );
}

#[test]
fn arp_and_neighbour_discovery_each_cost_a_round_trip() {
    let run = &*LONG_LINK;
    let printed = run.file("nodes/client/stderr");
    // Each first ping waits one more round trip, for ARP or for neighbour discovery.
    let times = ping_times(&printed);
    assert_eq!(times.len(), 4);
    for (time, expected) in times.into_iter().zip([400, 200, 400, 200]) {
        assert_near(time, expected * MS, 300 * US);
    }
    assert!(printed.contains("from 2001:2::1"));
}

#[test]
fn a_long_link_drops_nothing() {
    let run = &*LONG_LINK;
    assert!(
        run.summary()["frames"]["dropped"]
            .as_object()
            .unwrap()
            .values()
            .all(|count| count == 0)
    );
}
