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
fn link_changes(log: &str) -> Vec<(i64, bool)> {
    let change = |line: &str| {
        let (time, rest) = line.strip_prefix("[2000-01-01T00:00:")?.split_once(']')?;
        Some((
            time.replace('.', "").parse::<i64>().ok()? * US,
            rest.contains("state UP"),
        ))
    };
    log.lines().filter_map(change).collect()
}

fn assert_routed(run: &Run) {
    assert_eq!(run.left("a", "setup"), "01\n01\n");
    assert_eq!(run.left("b", "sysctls"), "99\n1234\n");
    assert!(run.file("nodes/b/services/4.log").contains("qdisc sfq"));
    assert!(run.left("b", "driver").ends_with("/xen/drivers/vif\n"));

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

    assert_eq!(
        [run.left("a", "hidden"), run.left("a", "plain")],
        ["10.5.0.1\n", "10.0.1.1\n"]
    );

    assert_eq!(run.left("b", "bytes"), "20000\n");
    for file in ["route4", "route6"] {
        assert!(
            run.left("a", file).contains("mtu 1300"),
            "{}",
            run.left("a", file)
        );
    }

    // Two cuts, each with its healing. The ends hear only of the first.
    assert_eq!(run.stdout("a"), "nnyynnyy");
    for log in ["nodes/r2/services/1.log", "nodes/b/services/4.log"] {
        let [(down, false), (up, true)] = link_changes(&run.file(log))[..] else {
            panic!("{}", run.file(log));
        };
        assert_near(down, 9500 * MS + 250 * US, 250 * US);
        assert_near(up, 11_500 * MS + 250 * US, 250 * US);
    }
    assert!(
        run.left("b", "routes")
            .contains("10.77.0.0/16 via 10.9.0.1")
    );
}

#[test]
fn a_routed_lab_traces_translates_finds_its_mtu_and_sees_cuts_on_both_paths() {
    let runs = ["direct", "netfilter"].map(|path| {
        run_lab(
            "routed.toml",
            &[],
            &["--datapath", path, "--frames", "--pcap"],
        )
    });
    for run in &runs {
        assert_routed(run);
        run.assert_printed("a: warning: every frame that its eth0 sent to b:eth0 was dropped");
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
    assert_eq!(fates(&runs[0]), fates(&runs[1]));
    let report = runs[0].file("report.html");
    assert!(report.contains("r1:core → r2:core") && report.contains("down, silently"));
    let topology = report.split("<g fill=\"none\"").nth(1).unwrap();
    assert_eq!(topology.matches("<polyline").count(), 4);
}

#[test]
fn nodes_bridge_bond_and_take_over_an_address_alike_on_one_rig_and_on_two() {
    let runs = [&[][..], &["--jobs", "2", "--datapath", "netfilter"]].map(|flags| {
        run_lab(
            "switched.toml",
            &["bond"],
            &[flags, &["--frames", "--pcap"]].concat(),
        )
    });
    for run in &runs {
        for (file, millis) in [("bridged", 14), ("before", 4), ("after", 14)] {
            assert_near(
                ping_times(&run.left("a", file))[1],
                millis * MS + 50 * US,
                50 * US,
            );
        }
        let bonded = ping_times(&run.stdout("b"));
        assert_eq!(bonded.len(), 20);
        assert_near(bonded[1], 6 * MS + 50 * US, 50 * US);
        assert_near(bonded[19], 14 * MS + 50 * US, 50 * US);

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
    assert_eq!(fates(&runs[0]), fates(&runs[1]));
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
    // The loopback, eth0, and all but the one that was cut.
    assert_eq!(run.left("hub", "up"), "33\n");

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
