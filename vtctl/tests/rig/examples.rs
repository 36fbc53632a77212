use crate::harness::*;

fn kilobits(run: &Run, node: &str) -> i64 {
    run.stdout(node)
        .trim()
        .trim_end_matches(" kbit/s")
        .parse()
        .unwrap()
}

#[test]
fn two_flows_share_the_dumbbell() {
    let run = run_example("dumbbell.toml", &[], &[]);
    let rates = ["client1", "client2"].map(|node| kilobits(&run, node));
    assert_ratio(rates[0] + rates[1], 9000 * 1448 / 1514, 50);
    assert!(rates.iter().all(|&rate| rate > 2500), "{rates:?}");

    let table = run.file("links.csv");
    let rows = table
        .lines()
        .map(|line| line.split(',').collect::<Vec<_>>());
    let rows: Vec<_> = rows.filter(|row| row[1..3] == ["left", "right"]).collect();
    let column =
        |index: usize| -> Vec<i64> { rows.iter().map(|row| row[index].parse().unwrap()).collect() };
    assert_ratio(median(&column(3)), 10_000_000, 15);
    assert_eq!(column(6).into_iter().max(), Some(30));
    let bottleneck = &run.summary()["links"];
    let bottleneck = bottleneck
        .as_array()
        .unwrap()
        .iter()
        .find(|link| link["from"] == "left" && link["to"] == "right")
        .unwrap();
    assert_eq!(bottleneck["bytes"], column(5).iter().sum::<i64>());
    assert!(
        bottleneck["dropped"]["queue"].as_i64() >= Some(run.number("/frames/dropped/queue").max(1))
    );
}

#[test]
fn the_partition_drops_only_what_crosses_it() {
    let run = run_example("partition.toml", &[], &[]);
    assert_eq!(ping_replies(&run.stdout("a")), [0, 1, 2, 6, 7]);
    assert!(run.stdout("a").contains("8 packets received"));
    assert_eq!(run.number("/frames/dropped/down"), 3);
}

#[test]
fn a_download_gets_what_the_trace_gives() {
    let run = run_example("lte.toml", &["lte.down"], &[]);
    let opportunities_per_second = i64::try_from(example("lte.down").lines().count()).unwrap();
    assert_ratio(
        kilobits(&run, "phone"),
        opportunities_per_second * 1448 * 8 / 1000,
        50,
    );
}

#[test]
fn bbr_keeps_its_rate_through_loss_and_cubic_does_not() {
    let run = run_example("iperf3.toml", &[], &[]);
    let [cubic, bbr] = ["cubic", "bbr"].map(|name| {
        let report: serde_json::Value =
            serde_json::from_str(&run.file(&format!("nodes/client/out/{name}.json"))).unwrap();
        assert_eq!(report["end"]["sender_tcp_congestion"], name);
        report["end"]["sum_received"]["bits_per_second"]
            .as_f64()
            .unwrap()
    });
    // Mathis and others' bound for TCP that halves on loss is 1.22 MSS / (RTT √p), here 1.4 Mbit.
    assert!(
        (0.7e6..2.8e6).contains(&cubic) && (3.5e6..4.8e6).contains(&bbr),
        "{cubic} {bbr}"
    );
}

#[test]
fn curl_fetches_from_nginx_in_two_round_trips() {
    let run = run_example("nginx.toml", &["nginx.conf"], &["--frames"]);
    assert_eq!(run.file("nodes/client/out/page"), "hello from server\n");
    let [status, done] = run.numbers("client")[..] else {
        panic!()
    };
    assert_eq!(status, 200);
    // curl's own time to connect takes in its resolver, so this goes by the SYN and its ACK.
    assert_near(
        run.frames()[2].sent - run.frames()[0].sent,
        50 * MS + 150 * US,
        150 * US,
    );
    assert_near(done * US, 51 * MS, MS);
    assert!(
        run.file("nodes/server/out/access.log")
            .contains("\"GET / HTTP/1.1\" 200")
    );
}

#[test]
fn ospf_goes_around_a_cut_link() {
    let run = run_example("ospf.toml", &["ospf.conf"], &[]);
    let text = run.stdout("r1");
    let hops: Vec<&str> = text.split("ttl=").skip(1).map(|rest| &rest[..2]).collect();
    assert_eq!(hops, ["64", "64", "63", "63"], "{text}");
    // The first of each two waits for ARP.
    let times = ping_times(&text);
    assert_near(times[1], 10 * MS, 300 * US);
    assert_near(times[3], 20 * MS, 300 * US);
}

#[test]
fn bgp_goes_around_a_silent_cut_when_bfd_has_missed_three_hellos() {
    let run = run_example("bgp.toml", &["bgp-router"], &["--pcap"]);
    let times = ping_times(&run.left("leaf1", "pings"));
    assert_near(times[50], 4 * MS, 100 * US);
    assert_near(times[times.len() - 1], 8 * MS, 100 * US);
    // Both ends must notice: leaf1 for the requests, and spine1 for the answers.
    let last_hello = |at: &str, from: &str| {
        let filter = format!("udp dst port 3784 and not ether src {from}");
        *run.captured(at, &filter).last().unwrap()
    };
    let heard = [
        last_hello("leaf1/eth1", "00:16:3e:01:00:01"),
        last_hello("spine1/eth1", "00:16:3e:01:00:03"),
    ];
    assert!(
        heard.iter().all(|time| (9900 * MS..10 * S).contains(time)),
        "{heard:?}"
    );
    let [at_leaf, at_spine] = heard.map(|time| time + 300 * MS);
    let first = |at, filter| run.captured(at, filter)[0];
    let request = first("leaf1/eth2", "icmp[icmptype] = icmp-echo");
    let answer = first("leaf2/eth2", "icmp[icmptype] = icmp-echoreply");
    // In each router on the way, FRR gathers changes for 50 ms in bgpd and 10 ms in zebra.
    assert!(
        (at_leaf..at_leaf + 75 * MS).contains(&request),
        "{request} {at_leaf}"
    );
    assert!(
        (at_spine..(at_spine + 135 * MS).max(request + 5 * MS)).contains(&answer),
        "{answer} {at_spine}"
    );
}

#[test]
fn a_wireguard_tunnel_carries_pings_that_its_router_cannot_read() {
    let run = run_example("wireguard.toml", &[], &["--pcap"]);
    let times = ping_times(&run.stdout("peer1"));
    assert!(times[0] > 40 * MS);
    assert_near(times[2], 20 * MS + 100 * US, 100 * US);
    assert_eq!(run.captured("router/eth1", "icmp").len(), 0);
    assert_eq!(run.captured("router/eth1", "udp port 51820").len(), 8);
}

#[test]
fn a_sip_call_completes() {
    let run = run_example("sip.toml", &[], &[]);
    let trace = run.file("nodes/caller/out/messages.log");
    let is_first_line = |line: &&str| line.starts_with("SIP/2.0") || line.ends_with(" SIP/2.0");
    let messages: Vec<&str> = trace
        .lines()
        .filter(is_first_line)
        .map(|line| {
            line.trim_start_matches("SIP/2.0 ")
                .split(' ')
                .next()
                .unwrap()
        })
        .collect();
    assert_eq!(
        messages,
        ["INVITE", "180", "200", "ACK", "BYE", "200"],
        "{trace}"
    );
}
