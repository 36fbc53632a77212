//! The nodes' network cards: pushback, carrier, speed and offloads, and what is measured of them.

use std::process::Command;

use vtsim_results::tables::{self, LinkRow, TcpRow};

use crate::harness::*;
use crate::routers::link_changes;

/// Of a link of 10 Mbit, in full TCP segments.
const PAYLOAD_RATE: i64 = 10_000_000 * 1448 / 1514;

fn run_cards(flags: &[&str]) -> Run {
    let flags = [flags, &["--frames", "--tcp", "--pcap-only", "b"]].concat();
    run_lab("cards.toml", &["card-setup"], &flags)
}

pub static DIRECT: SharedRun = SharedRun::new(|| run_cards(&[]));
pub static ELSEWHERE: SharedRun =
    SharedRun::new(|| run_cards(&["--jobs", "2", "--datapath", "netfilter", "--snaplen", "96"]));

fn both() -> [&'static Run; 2] {
    [&DIRECT, &ELSEWHERE]
}

fn numbers(run: &Run, node: &str, name: &str) -> Vec<i64> {
    let text = run.left(node, name);
    let words = text.split_whitespace();
    words.map(|word| word.parse().expect(&text)).collect()
}

#[test]
fn a_nodes_own_qdisc_holds_the_queue() {
    for run in both() {
        assert_ratio(numbers(run, "b", "fair")[0], PAYLOAD_RATE, 10);
        let pings = ping_times(&run.left("b", "pings"));
        assert!(
            pings.len() == 20 && pings.iter().all(|&time| time < 15 * MS),
            "{pings:?}"
        );
        assert!(run.link("a:fair", "b:fair")["max_queue_frames"].as_i64() <= Some(3));
    }
}

#[test]
fn a_udp_socket_blocks_at_the_links_rate_and_loses_nothing() {
    for run in both() {
        let collected = numbers(run, "b", "collected");
        assert!(collected[..1200].iter().copied().eq(0..1200));
        let frames = run.frames();
        let burst = frames
            .iter()
            .filter(|it| it.from == "a:blocking" && it.bytes == 1042);
        let arrivals = Vec::from_iter(burst.map(|frame| frame.received.unwrap()));
        let on_the_wire = 1199 * 1042 * 800;
        assert_eq!(arrivals[1199] - arrivals[0], on_the_wire);
        // The sender's clock is slow, and its socket's buffer takes the last hundred or so.
        let blocked = numbers(run, "a", "blocked")[0] * 10 / 7;
        assert!(
            (on_the_wire * 85 / 100..on_the_wire).contains(&blocked),
            "{blocked}"
        );
    }
}

#[test]
fn a_qdiscs_drops_are_counted_after_it_is_replaced_and_after_a_power_cut() {
    for run in both() {
        let shown = numbers(run, "a", "drops");
        assert!(
            shown.len() == 2 && shown.iter().all(|&drops| drops > 30),
            "{shown:?}"
        );
        let counted = ["a", "b", "c"].map(|node| run.number(&format!("/nodes/{node}/qdisc_drops")));
        assert_eq!(counted, [shown.iter().sum(), 0, 7]);
        assert!(run.file("report.html").contains("7 dropped by its qdiscs"));
    }
}

#[test]
fn a_qdisc_behind_the_models_queue_is_the_only_warning() {
    for run in both() {
        let [warning] = &run.warnings()[..] else {
            panic!("{:?}", run.warnings())
        };
        assert!(warning.starts_with("a: warning: the qdisc `sfq` on chosen is idle"));
    }
}

#[test]
fn a_shut_port_takes_the_far_ends_carrier_until_its_node_starts_again() {
    for run in both() {
        let changes = link_changes(&run.file("nodes/b/services/2.log"));
        let [(down, false)] = changes[..] else {
            panic!("{changes:?}")
        };
        // Shutting the port is the last thing that `a` does, and takes it some milliseconds.
        let ended = run.number("/nodes/a/ended_ns");
        assert!(
            (ended - 20 * MS..ended + 5 * MS + 50 * US).contains(&down),
            "{down} {ended}"
        );

        let changes = link_changes(&run.file("nodes/a/services/3.log"));
        let [(_, false), (up, true)] = changes[..] else {
            panic!("{changes:?}")
        };
        assert_near(up * 10 / 7, 3 * S + 5 * MS + 50 * US, 50 * US);
    }
}

#[test]
fn lacp_uses_both_links_and_spanning_tree_the_faster() {
    for run in both() {
        assert!(numbers(run, "b", "bonded").iter().sum::<i64>() > 18_000_000);
        // Each port's speed, duplex, cost and state: 4 is blocking, and 3 forwarding.
        let tree = run.left("b", "tree");
        assert!(
            tree.starts_with("10 full 100 4 1000 full 5 3\n10000 full 2 "),
            "{tree}"
        );
    }
}

#[test]
fn an_address_changes_while_the_card_is_up() {
    for run in both() {
        let replies = run.captured("b/fair", "icmp and ether dst 02:00:00:00:00:07");
        assert_eq!(replies.len(), 1);
    }
}

#[test]
fn offloads_leave_wire_frames_and_fewer_acks_until_they_are_turned_off() {
    for run in both() {
        shell(
            &run.out().join("nodes"),
            "cmp a/out/data b/out/merged; cmp a/out/data b/out/single",
        );
        assert!(run.frames().iter().all(|frame| frame.bytes <= 1518));
        let count = |filter| run.captured("b/fast", filter).len();
        let merged = [
            count("vlan and tcp src port 80"),
            count("vlan and tcp dst port 80"),
        ];
        let single = [count("tcp src port 80"), count("tcp dst port 80")];
        assert!(merged[0] > 200 && merged[1] < merged[0] / 5, "{merged:?}");
        assert!(single[0] > 200 && single[1] > single[0] / 3, "{single:?}");
    }
    // Only the card in Xen sends a burst at one instant.
    let frames = DIRECT.frames();
    let fast = Vec::from_iter(frames.iter().filter(|frame| frame.from == "a:fast"));
    let bursts = Vec::from_iter(
        fast.chunk_by(|a, b| a.sent == b.sent)
            .filter(|it| it.len() > 1),
    );
    assert!(bursts.len() > 5 && bursts.iter().all(|burst| burst[0].sent < 6 * S));

    let mut tshark = Command::new("tshark");
    tshark.args(["-o", "tcp.check_checksum:TRUE", "-Y", "tcp", "-T", "fields"]);
    tshark.args(["-e", "tcp.checksum.status", "-r"]);
    let output = tshark
        .arg(DIRECT.out().join("nodes/b/fast.pcap"))
        .output()
        .unwrap();
    let verdicts = String::from_utf8(output.stdout).unwrap();
    assert!(verdicts.lines().count() > 400 && verdicts.lines().all(|line| line == "1"));
}

#[test]
fn each_connections_window_and_round_trip_are_a_series() {
    for run in both() {
        let path = run.out().join("tcp.csv");
        let mut series: Vec<TcpRow> = tables::read(&path).unwrap().map(Result::unwrap).collect();
        assert!(series.iter().any(|row| row.remote == "[fd00:7::1]:80"));
        series.retain(|row| row.node == "a" && row.local == "10.1.0.1:19");
        let [first, .., last] = &series[..] else {
            panic!()
        };
        assert!(series.len() > 140 && series.iter().all(|row| row.time_ns % 10_000_000 == 0));
        assert!(first.cwnd == 10 && first.ssthresh.is_none() && last.cwnd > 10);
        // By a's slow clock, the 10 ms of the wires are 7.
        assert!((7_000_000..20_000_000).contains(&last.srtt_ns), "{last:?}");
        let bits = i64::try_from(8 * last.bytes_acked).unwrap();
        assert_ratio(bits, PAYLOAD_RATE * 3 / 2, 30);
        assert!(run.file("report.html").contains("TCP's congestion windows"));
    }
}

#[test]
fn links_have_rows_for_idle_periods_and_a_mean_queue() {
    for run in both() {
        let path = run.out().join("links.csv");
        let all: Vec<LinkRow> = tables::read(&path).unwrap().map(Result::unwrap).collect();
        let fair = Vec::from_iter(all.iter().filter(|row| row.from == "a:fair"));
        assert!(fair.is_sorted_by(|a, b| a.time_ns + 100_000_000 == b.time_ns));
        assert!(fair.iter().filter(|row| row.frames == 0).count() > 40);
        // Of a pair of segments, the second waits for as long as the first takes.
        assert!(
            (0.4..0.7).contains(&fair[10].mean_queue_frames),
            "{:?}",
            fair[10]
        );
    }
}

#[test]
fn captures_are_of_the_chosen_nodes_and_length() {
    for (run, longest) in both().into_iter().zip([1514, 96]) {
        assert!(!run.out().join("nodes/a/fair.pcap").exists());
        let capture = std::fs::read(run.out().join("nodes/b/fair.pcap")).unwrap();
        let (mut rest, mut lengths) = (&capture[24..], Vec::new());
        while let Some((header, later)) = rest.split_first_chunk::<16>() {
            let [_, _, kept, whole] =
                [0, 1, 2, 3].map(|at| u32::from_le_bytes(header.as_chunks().0[at]));
            lengths.push((kept, whole));
            rest = &later[kept as usize..];
        }
        assert_eq!(lengths.into_iter().max(), Some((longest, 1514)));
    }
}
