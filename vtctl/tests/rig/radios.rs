//! The radio channel: the ad hoc example, and far from it a lab with an access point.

use crate::harness::*;

pub static RUN: SharedRun = SharedRun::new(|| {
    // The lab's static routes must not do babeld's work for it.
    let unrouted = "[[node]]\nsetup = 'ip route flush protocol static'\n";
    let scenario = example("adhoc.toml").replace("[[node]]\n", unrouted) + &lab("radios.toml");
    let tracks = example("adhoc.scen");
    let files = [("adhoc.scen", tracks.as_bytes())];
    let mut run = Run::start_with_files(&scenario, &["--frames"], &files);
    run.pass();
    run
});

#[test]
fn babeld_finds_a_path_loses_it_and_finds_another() {
    let text = RUN.stdout("west");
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

#[test]
fn hidden_radios_collide_and_together_get_less_than_one_alone() {
    let total = |key: &str| -> i64 {
        let count = |node| RUN.link(node, "*").pointer(key).unwrap().as_i64().unwrap();
        count("left") + count("right")
    };
    let (collisions, lost) = (total("/collisions"), total("/dropped/loss"));
    assert!(collisions > 100, "{collisions}");
    assert_eq!(total("/retries"), collisions - lost);
    let collected = RUN.left("ap", "collected").lines().count();
    assert_eq!(i64::try_from(collected).unwrap(), 400 - lost);

    let frames = RUN.frames();
    let bursts = frames.iter().filter(|frame| frame.bytes == 1042);
    let end = bursts.filter_map(|frame| frame.received).max().unwrap();
    // A sender alone needs 966 µs for such a frame, 263 for its ACK and the gaps, and 310 to back off.
    let alone = 400 * 1539 * US;
    assert!((alone..2 * alone).contains(&(end - 100 * MS)), "{end}");
}

#[test]
fn a_radio_too_high_above_another_is_out_of_its_range() {
    assert!(RUN.stdout("ap").contains("100% packet loss"));
    let scenario = RUN.json("scenario.json");
    let nodes = scenario["nodes"].as_array().unwrap();
    let node = |name| nodes.iter().find(|node| node["name"] == name).unwrap();
    assert_eq!(node("ap")["in_range"], serde_json::json!(["left", "right"]));
    assert_eq!(node("drone")["height"], 400.0);
}

#[test]
fn stations_and_wired_hosts_reach_each_other_through_the_access_point() {
    for (node, pings) in [("left", 6), ("server", 2), ("printer", 2)] {
        let text = RUN.stdout(node);
        assert_eq!(text.matches("ttl=63").count(), pings, "{text}");
    }
}
