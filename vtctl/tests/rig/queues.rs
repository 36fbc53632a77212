//! Multipath, marking queues and corruption, with real TCP.

use crate::harness::*;

/// Of a link of 10 Mbit, in full TCP segments.
const PAYLOAD_RATE: i64 = 10_000_000 * 1448 / 1514;

fn assert_as_in_theory(run: &Run) {
    let rate = |name| run.left("client", name).trim().parse::<i64>().unwrap();
    let towards_client = |name| run.link(&format!("server:{name}"), &format!("client:{name}"));
    assert!(
        (18_000_000..2 * PAYLOAD_RATE).contains(&rate("mptcp")),
        "{}",
        rate("mptcp")
    );

    // The path holds nine frames, and the threshold is five. Slow start overshoots that once.
    let dctcp = towards_client("dctcp");
    assert_ratio(rate("dctcp"), PAYLOAD_RATE, 10);
    assert_eq!(dctcp["dropped"]["queue"], 0);
    let frames = run.frames();
    let data: Vec<_> = frames
        .iter()
        .filter(|frame| frame.from == "server:dctcp")
        .collect();
    let steady = data[data.len() / 2..]
        .iter()
        .filter_map(|frame| frame.delay());
    assert!(steady.max().unwrap() < 5 * MS + 10 * 1212 * US);

    assert_ratio(rate("fq_codel"), PAYLOAD_RATE, 20);
    let pings = ping_times(&run.left("client", "pings"));
    assert!(
        pings.len() == 25 && pings.iter().all(|&time| time < 10 * MS + 2 * MS),
        "{pings:?}"
    );
    assert!(towards_client("fq_codel")["dropped"]["queue"].as_i64() > Some(0));

    assert!(rate("red") > PAYLOAD_RATE * 85 / 100, "{}", rate("red"));
    assert_eq!(towards_client("red")["dropped"]["queue"], 0);

    let table = run.file("links.csv");
    for name in ["dctcp", "red"] {
        let (sender, marked) = (
            format!("server:{name}"),
            towards_client(name)["marked"].as_u64().unwrap(),
        );
        let rows = table
            .lines()
            .map(|line| line.split(',').collect::<Vec<_>>());
        let in_table = rows
            .filter(|row| row[1] == sender)
            .map(|row| row[10].parse::<u64>().unwrap());
        let in_log = frames
            .iter()
            .filter(|frame| frame.from == sender && frame.is_marked);
        let captured = run.captured(&format!("client/{name}"), "ip[1] & 3 = 3");
        assert!(marked > 0);
        assert_eq!(
            [in_table.sum(), in_log.count() as u64, captured.len() as u64],
            [marked; 3]
        );
        assert_eq!(
            run.captured(&format!("server/{name}"), "ip[1] & 3 = 3")
                .len(),
            0
        );
    }
    assert!(run.file("report.html").contains("ECN marks"));

    let snmp = run.left("server", "snmp");
    let (names, values) = snmp.split_once('\n').unwrap();
    let mut counts = names.split(' ').zip(values.split(' '));
    let rejected: usize = counts
        .find(|(name, _)| *name == "InCsumErrors")
        .unwrap()
        .1
        .parse()
        .unwrap();
    assert_eq!(
        run.link("client:noisy", "server:noisy")["corrupted"],
        rejected
    );
    assert_eq!(run.left("server", "intact").lines().count(), 500 - rejected);
    assert!((30..70).contains(&rejected), "{rejected}");
}

#[test]
fn mptcp_dctcp_fq_codel_red_and_corruption_do_as_in_theory() {
    for flags in [&[][..], &["--jobs", "2", "--datapath", "netfilter"]] {
        assert_as_in_theory(&run_lab(
            "queues.toml",
            &[],
            &[flags, &["--frames", "--pcap"]].concat(),
        ));
    }
}
