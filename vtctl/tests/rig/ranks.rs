use std::fs;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::*;

const NODES: &str = r#"
    [[node]]
    name = "server"
    programs = ["vtsim-probe"]
    [[node]]
    name = "client"
    programs = ["vtsim-probe"]
"#;

/// ARP, a flow and a transfer cross a cut link that changes, and then all sleep.
const SCENARIO: &str = r#"
    [network]
    arp = true
    [[node]]
    name = "server"
    programs = ["vtsim-probe"]
    services = ["vtsim-probe echo", "httpd -f -h /etc", "exit 1"]
    [[node]]
    name = "client"
    programs = ["vtsim-probe"]
    services = ["exit 2"]
    start = "100ms"
    run = "vtsim-probe round-trips server 20; wget -q -O /out/hosts http://198.18.0.1/hosts; sleep 600; vtsim-probe round-trips server 1"
    [[switch]]
    name = "west"
    [[switch]]
    name = "east"
    [[link]]
    between = ["client", "west"]
    latency = "100us"
    [[link]]
    between = ["server", "east"]
    latency = "100us"
    [[link]]
    between = ["west", "east"]
    latency = "10ms"
    bandwidth = "10Mbit"
    [[flow]]
    from = "west"
    to = "server"
    rate = "1Mbit"
    stop = "90ms"
    [[event]]
    at = "300ms"
    link = ["west", "east"]
    latency = "4ms"
"#;

fn assert_alike(many: &Run, one: &Run) {
    assert_eq!(many.numbers("client").len(), 21);
    for (ours, theirs) in many
        .numbers("client")
        .into_iter()
        .zip(one.numbers("client"))
    {
        assert_near(ours, theirs, 20 * US);
    }
    for pointer in ["/virtual_ns", "/nodes/client/ended_ns"] {
        assert_near(many.number(pointer), one.number(pointer), 20 * US);
    }
    assert!(many.file("nodes/client/out/hosts").contains("server"));
    assert_eq!(many.summary()["rig_id"], one.summary()["rig_id"]);
    assert_eq!(many.summary()["links"], one.summary()["links"]);
    assert_eq!(many.summary()["frames"], one.summary()["frames"]);
    assert_eq!(many.file("events.csv"), one.file("events.csv"));
    assert!(many.file("report.html").contains("passed"));
    assert!(many.summary()["max_spread_ns"].is_null() && one.summary()["max_spread_ns"].is_u64());
    // Whichever rank has a node, its warnings come through.
    assert_eq!([many.warnings().len(), one.warnings().len()], [2, 2]);
}

#[test]
fn two_ranks_agree_with_one_rig_and_repeat_from_separate_namespaces() {
    let (one, two) = (
        Run::passing(SCENARIO, &[]),
        Run::passing(SCENARIO, &["--jobs", "2", "--frames"]),
    );
    assert_alike(&two, &one);
    assert_eq!(two.stdout("client"), one.stdout("client"));
    let on_netfilter = ["--jobs", "2", "--datapath", "netfilter"];
    assert_alike(&Run::passing(SCENARIO, &on_netfilter), &one);

    let strict = ["--jobs", "2", "--fail-fast", "--set", "strict=true"];
    let mut fast = Run::start(SCENARIO, &strict);
    fast.finish(1, "failed");
    assert!(fast.number("/virtual_ns") < 200 * MS);

    let mut apart = Run::start_from(two_machines(), SCENARIO, &["--frames"], &[]);
    apart.pass();
    for file in ["frames.csv", "links.csv", "nodes/client/stdout"] {
        assert!(apart.file(file) == two.file(file), "{file}");
    }
}

#[test]
fn a_dead_rank_exits_3_and_an_interrupt_130() {
    let scenario = format!("[network]\narp = true\n{NODES}run = 'echo so far; yes >/dev/null'");
    for (kills_a_rank, status, outcome) in [(true, 3, "error"), (false, 130, "interrupted")] {
        let mut run = Run::start(&scenario, &["--jobs", "2"]);
        run.wait_for("output", |run| run.stdout("client") == "so far\n");
        assert_eq!(run.try_command(&["pause"]).status.code(), Some(2));
        let ranks = children(&children(&run.child.id().to_string())[0]);
        let rigs: Vec<String> = ranks.iter().flat_map(|rank| children(rank)).collect();
        assert_eq!(rigs.len(), 4);
        match kills_a_rank {
            true => kill(Pid::from_raw(ranks[1].parse().unwrap()), Signal::SIGKILL),
            false => kill(Pid::from_raw(run.child.id().cast_signed()), Signal::SIGINT),
        }
        .unwrap();
        run.finish(status, outcome);
        assert_eq!(run.stdout("client"), "so far\n");
        // What has died may wait a moment for init to notice.
        assert!(rigs.iter().all(|rig| {
            fs::read(format!("/proc/{rig}/cmdline"))
                .unwrap_or_default()
                .is_empty()
        }));
    }
}
