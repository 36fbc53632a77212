//! Named interfaces: routed and switched labs, against what their links and timers predict.

use crate::harness::*;

/// The name and the round trip of each hop that traceroute printed.
fn hops(text: &str) -> Vec<(&str, i64)> {
    let hop = |line| {
        let words: Vec<&str> = str::split_whitespace(line).collect();
        (
            words[1],
            words[3].replace('.', "").parse::<i64>().unwrap() * US,
        )
    };
    text.lines().skip(1).map(hop).collect()
}

/// When `ip -ts monitor` saw an interface change within the first minute, and whether it was then up.
pub fn link_changes(log: &str) -> Vec<(i64, bool)> {
    let change = |line: &str| {
        let (time, rest) = line.rsplit_once("[2000-01-01T00:00:")?.1.split_once("] ")?;
        // It also prints the time of each change to the interfaces that it is not to show.
        (!rest.is_empty()).then_some(())?;
        Some((
            time.replace('.', "").parse::<i64>().ok()? * US,
            rest.contains("state UP"),
        ))
    };
    log.lines().filter_map(change).collect()
}

fn run_routed(path: &str) -> Run {
    run_lab(
        "routed.toml",
        &[],
        &["--datapath", path, "--frames", "--pcap"],
    )
}

pub static ROUTED: SharedRun = SharedRun::new(|| run_routed("direct"));
pub static ROUTED_ON_NETFILTER: SharedRun = SharedRun::new(|| run_routed("netfilter"));

fn on_both_paths() -> [&'static Run; 2] {
    [&ROUTED, &ROUTED_ON_NETFILTER]
}

#[test]
fn setup_and_sysctls_apply_to_named_interfaces() {
    for run in on_both_paths() {
        assert_eq!(run.left("a", "setup"), "01\n01\n");
        assert_eq!(run.left("b", "sysctls"), "99\n1234\n");
        assert!(run.file("nodes/b/services/4.log").contains("qdisc sfq"));
        assert!(run.left("b", "driver").ends_with("/xen/drivers/vif\n"));
    }
}

#[test]
fn traceroute_finds_each_hop_at_its_delay() {
    for run in on_both_paths() {
        for file in ["trace4", "trace6"] {
            let text = run.left("a", file);
            let (names, times): (Vec<_>, Vec<_>) = hops(&text).into_iter().unzip();
            assert_eq!(names, ["r1-eth1", "r2-core", "b"]);
            for (time, millis) in times.into_iter().zip([2, 22, 26]) {
                assert_near(time, millis * MS + 50 * US, 50 * US);
            }
        }
        assert_near(
            ping_times(&run.left("a", "router"))[1],
            22 * MS + 50 * US,
            50 * US,
        );
    }
}

#[test]
fn a_router_translates_addresses() {
    for run in on_both_paths() {
        assert_eq!(
            [run.left("a", "hidden"), run.left("a", "plain")],
            ["10.5.0.1\n", "10.0.1.1\n"]
        );
    }
}

#[test]
fn a_sender_finds_the_paths_mtu() {
    for run in on_both_paths() {
        assert_eq!(run.left("b", "bytes"), "20000\n");
        for file in ["route4", "route6"] {
            assert!(
                run.left("a", file).contains("mtu 1300"),
                "{}",
                run.left("a", file)
            );
        }
    }
}

#[test]
fn the_ends_see_a_cut_on_time_unless_it_is_silent() {
    for run in on_both_paths() {
        // Two cuts, each with its healing. The ends hear only of the first.
        assert_eq!(run.stdout("a"), "nnyynnyy");
        for log in ["nodes/r2/services/1.log", "nodes/b/services/4.log"] {
            let [(down, false), (up, true)] = link_changes(&run.file(log))[..] else {
                panic!("{}", run.file(log));
            };
            assert_near(down, 9500 * MS + 25 * US, 25 * US);
            assert_near(up, 11_500 * MS + 25 * US, 25 * US);
        }
        assert!(
            run.left("b", "routes")
                .contains("10.77.0.0/16 via 10.9.0.1")
        );
    }
}

#[test]
fn a_path_that_drops_everything_is_warned_of() {
    for run in on_both_paths() {
        run.assert_printed("a: warning: every frame that its eth0 sent to b:eth0 was dropped");
        let frames = run.file("frames.csv");
        for cause in ["no_path", "down"] {
            let logged = frames.lines().filter(|row| row.ends_with(cause)).count();
            let counted = run.number(&format!("/frames/dropped/{cause}"));
            assert!(
                counted > 0 && i64::try_from(logged) == Ok(counted),
                "{cause}"
            );
        }
    }
}

#[test]
fn captures_and_counts_are_kept_for_each_interface() {
    for run in on_both_paths() {
        assert_eq!(run.captured("r1/spare", "").len(), 0);
        assert_eq!(
            run.captured("r2/core", "tcp port 80 and host 10.0.1.1")
                .len(),
            0
        );
        assert!(
            run.captured("r1/eth1", "tcp port 80 and host 10.0.1.1")
                .len()
                > 5
        );
        assert!(run.link("r1:core", "r2:core")["bytes"].as_i64() > Some(20_000));
    }
}

#[test]
fn a_routed_lab_has_the_same_fates_on_both_paths() {
    assert_eq!(fates(&ROUTED), fates(&ROUTED_ON_NETFILTER));
}

#[test]
fn the_report_draws_the_links_between_interfaces() {
    let report = ROUTED.file("report.html");
    assert!(report.contains("r1:core → r2:core") && report.contains("down, silently"));
    let topology = report.split("<g fill=\"none\"").nth(1).unwrap();
    assert_eq!(topology.matches("<polyline").count(), 4);
}

fn run_switched(flags: &[&str]) -> Run {
    run_lab(
        "switched.toml",
        &["bond"],
        &[flags, &["--frames", "--pcap"]].concat(),
    )
}

pub static SWITCHED: SharedRun = SharedRun::new(|| run_switched(&[]));
pub static SWITCHED_ON_TWO_RIGS: SharedRun =
    SharedRun::new(|| run_switched(&["--jobs", "2", "--datapath", "netfilter"]));

fn on_one_rig_and_on_two() -> [&'static Run; 2] {
    [&SWITCHED, &SWITCHED_ON_TWO_RIGS]
}

#[test]
fn nodes_bridge_and_take_over_an_address() {
    for run in on_one_rig_and_on_two() {
        for (file, millis) in [("bridged", 14), ("before", 4), ("after", 14)] {
            assert_near(
                ping_times(&run.left("a", file))[1],
                millis * MS + 50 * US,
                50 * US,
            );
        }
    }
}

#[test]
fn a_bond_fails_over() {
    for run in on_one_rig_and_on_two() {
        let bonded = ping_times(&run.stdout("b"));
        assert_eq!(bonded.len(), 20);
        assert_near(bonded[1], 6 * MS + 50 * US, 50 * US);
        assert_near(bonded[19], 14 * MS + 50 * US, 50 * US);
    }
}

#[test]
fn a_segment_floods_broadcasts_and_learns_addresses() {
    for run in on_one_rig_and_on_two() {
        let count = |interface, filter| run.captured(interface, filter).len();
        let broadcasts = ["b/eth1", "c/eth1", "b/eth2", "c/eth0"]
            .map(|at| count(at, "icmp and ether broadcast"));
        assert_eq!(broadcasts, [1, 1, 0, 0]);
        // ARP has taught the segment where c is.
        assert_eq!(
            [
                count("a/eth0", "icmp and src 10.1.0.3"),
                count("b/eth1", "icmp and src 10.1.0.3")
            ],
            [2, 0]
        );
        assert_eq!(count("c/eth0", "ether proto 0x8809"), 1);
    }
}

#[test]
fn a_switched_lab_has_the_same_fates_on_one_rig_and_on_two() {
    assert_eq!(fates(&SWITCHED), fates(&SWITCHED_ON_TWO_RIGS));
}

#[test]
fn a_node_with_32_interfaces_restarts_as_it_was_and_a_failed_setup_starts_nothing() {
    let links: String = (1..32)
        .map(|port| format!("[[link]]\nbetween = ['hub:p{port}', 'a:p{port}']\n"))
        .collect();
    let mut run = Run::start(&(lab("wide.toml") + &links), &["--paused"]);
    run.wait_for("the socket", |run| run.out().join("control.sock").exists());
    run.command(&["advance", "--to", "4s"]);
    run.command(&["link", "hub:p1", "up"]);
    run.command(&["resume"]);
    run.finish(1, "failed");
    assert_eq!(run.numbers("a"), [31, 1, 1]);
    // All are up with the loopback and eth0, and the one that was cut has no carrier.
    assert_eq!(run.left("hub", "up"), "34\n1\n");

    run.assert_printed("broken: setup exited with 3, not 0\nfailed");
    assert_eq!(run.number("/nodes/broken/setup/exit"), 3);
    assert_eq!(run.file("nodes/broken/stderr"), "no good\n");
    assert_eq!(
        run.out()
            .join("nodes/broken/out")
            .read_dir()
            .unwrap()
            .count(),
        0
    );
}

#[test]
fn a_sysctl_that_the_kernel_lacks_is_refused_before_time_0() {
    let scenario = "[[node]]\nname = 'a'\nsysctl = { 'net.ipv4.ip_forwrd' = 1 }\nrun = 'echo ran'";
    let mut run = Run::start(scenario, &[]);
    run.finish(2, "error");
    run.assert_printed(
        "node a: unknown sysctl \"net.ipv4.ip_forwrd\"; did you mean \"ip_forward\"?",
    );
    assert_eq!(run.stdout("a"), "");
}
