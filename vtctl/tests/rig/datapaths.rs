use std::fs;

use crate::harness::*;

/// The pings are far enough apart that none waits for another.
const SCENARIO: &str = r#"
    [network]
    arp = true
    [[node]]
    name = "a"
    programs = ["vtsim-probe"]
    run = """
        ip link set eth0 mtu 9000; sleep 0.1
        ping -4 -c 1 b; ping -4 -c 1 slow
        sleep 0.1; ping -4 -i 0.02 -c 50 -W 1 b
        ping -4 -i 0.05 -c 10 -W 1 -s 8000 b
        ping -i 0.05 -c 10 -W 1 198.18.255.255
        until [ "$(date +%S)" = 10 ]; do sleep 0.1; done
        ping -4 -i 0.3 -c 6 -W 1 b
        vtsim-probe burst slow 2000 >&2
    """
    [[node]]
    name = "b"
    programs = ["vtsim-probe"]
    services = ["ip link set eth0 mtu 9000"]
    [[node]]
    name = "slow"
    programs = ["vtsim-probe"]
    dilation = 0.05
    run = "vtsim-probe collect"
    [[switch]]
    name = "s"
    [[link]]
    between = ["a", "s"]
    latency = "1ms"
    [[link]]
    between = ["slow", "s"]
    latency = "200us"
    [[link]]
    between = ["b", "s"]
    latency = "3ms"
    bandwidth = "100Mbit"
    [[event]]
    at = "200ms"
    link = ["b", "s"]
    jitter = "1ms"
    loss = "10%"
    [[event]]
    at = "700ms"
    link = ["a", "s"]
    reverse = { duplicate = "20%" }
    [[event]]
    at = "9s"
    link = ["a", "s"]
    duplicate = "0%"
    [[event]]
    at = "10.5s"
    node = "b"
    action = "freeze"
    [[event]]
    at = "11.1s"
    node = "b"
    action = "thaw"
"#;

pub static DIRECT: SharedRun = SharedRun::new(|| Run::passing(SCENARIO, &["--frames", "--pcap"]));
pub static NETFILTER: SharedRun =
    SharedRun::new(|| Run::passing(SCENARIO, &["--datapath", "netfilter", "--frames", "--pcap"]));

#[test]
fn neither_path_loses_a_frame_to_a_slow_node() {
    let (direct, netfilter) = (&*DIRECT, &*NETFILTER);
    for (run, name) in [(direct, "direct"), (netfilter, "netfilter")] {
        assert_eq!(run.summary()["datapath"], name);
        assert_eq!(run.numbers("slow"), Vec::from_iter(0..2000), "{name}");
        assert_eq!(run.number("/frames/dropped/queue"), 0, "{name}");
    }
}

#[test]
fn both_paths_give_the_same_fates_and_delays() {
    let (direct, netfilter) = (&*DIRECT, &*NETFILTER);
    for count in ["duplicated", "dropped/loss", "dropped/down"] {
        assert!(direct.number(&format!("/frames/{count}")) > 0, "{count}");
    }
    assert_eq!(direct.summary()["frames"], netfilter.summary()["frames"]);
    assert_eq!(fates(direct), fates(netfilter));
}

#[test]
fn a_guest_sees_the_same_replies_on_both_paths() {
    let (direct, netfilter) = (&*DIRECT, &*NETFILTER);
    let [seen, seen_otherwise] = [direct, netfilter].map(|run| run.stdout("a"));
    assert!(seen.contains("8008 bytes from"), "{seen}");
    assert_eq!(ping_replies(&seen), ping_replies(&seen_otherwise));
    for (one, other) in ping_times(&seen).iter().zip(ping_times(&seen_otherwise)) {
        assert_near(*one, other, 20 * US);
    }
}

#[test]
fn both_paths_capture_as_much() {
    let (direct, netfilter) = (&*DIRECT, &*NETFILTER);
    for node in ["a", "b", "slow"] {
        let capture = |run: &Run| fs::read(run.out().join(format!("nodes/{node}/eth0.pcap")));
        assert_eq!(
            capture(direct).unwrap().len(),
            capture(netfilter).unwrap().len()
        );
    }
}

#[test]
fn a_guest_that_corrupts_its_rings_harms_only_itself() {
    let scenario = r#"
        [[node]]
        name = "server"
        programs = ["vtsim-probe"]
        services = ["vtsim-probe echo"]
        [[node]]
        name = "client"
        programs = ["vtsim-probe"]
        start = "10ms"
        run = "vtsim-probe round-trips server 500"
        [[node]]
        name = "rogue"
        programs = ["vtsim-probe"]
        run = """
            set -e
            vtsim-probe corrupt-rings ROUNDS
            until [ -e /sys/class/net/eth0 ]; do sleep 0.01; done
            ip address add 198.18.0.3/16 dev eth0; ip link set eth0 up
            ping -c 1 198.18.0.4 >&2
        """
        [[node]]
        name = "neighbour"
        programs = ["vtsim-probe"]
        services = ["ping -q -i 0.001 -s 3000 rogue"]
        [[link]]
        between = ["client", "server"]
        # Through a switch, the neighbour keeps its carrier while the rogue has no driver.
        [[switch]]
        name = "s"
        [[link]]
        between = ["rogue", "s"]
        [[link]]
        between = ["neighbour", "s"]
    "#;
    let [calm, troubled] =
        ["0", "150"].map(|rounds| Run::passing(&scenario.replace("ROUNDS", rounds), &[]));
    let [sends_answered, buffers_answered] = troubled.numbers("rogue")[..] else {
        panic!()
    };
    assert!(sends_answered > 100 && buffers_answered > 50);
    assert_eq!(troubled.numbers("client").len(), 500);
    assert_eq!(troubled.numbers("client"), calm.numbers("client"));
}
