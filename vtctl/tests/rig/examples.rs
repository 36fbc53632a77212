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
fn babeld_finds_a_path_loses_it_and_finds_another() {
    let run = run_example("adhoc.toml", &["adhoc.scen"], &[]);
    let text = run.stdout("west");
    let mut states: Vec<&str> = text
        .lines()
        .map(|line| line.split_once(": ").unwrap().1)
        .collect();
    states.dedup();
    assert_eq!(
        states,
        ["no answer", "through relay1", "no answer", "through relay2"],
        "{text}"
    );
    // relay1 leaves their range at 17 s, and relay2 enters it at 25 s.
    assert!(
        text.contains("16 s: through relay1\n18 s: no answer") && text.contains("24 s: no answer"),
        "{text}"
    );
}
