use std::collections::BTreeMap;

use crate::harness::*;

#[test]
fn the_example_shows_that_loss_slows_cubic_and_hardly_bbr() {
    let words = "sweep --set node.client.env.CC=cubic,bbr --set link.loss=0%,2% --seeds 1..2";
    let mut sweep = Run::start_many(vtctl(), &example("congestion.toml"), words);
    sweep.end_with(0);
    let table = sweep.file("sweep.csv");
    let names = table.lines().next().unwrap().split(',');
    let row = |line| BTreeMap::from_iter(names.clone().zip(str::split(line, ',')));
    let rows = Vec::from_iter(table.lines().skip(1).map(row));
    assert_eq!(rows.len(), 8, "{table}");
    for row in &rows {
        let rate: f64 = row["client.Mbit/s"].parse().unwrap();
        // Mathis's formula gives 2.5 Mbit/s at this loss, and the link carries 9.56.
        let expected = match (row["node.client.env.CC"], row["link.loss"]) {
            ("cubic", "2%") => 1.0..4.0,
            (_, "2%") => 7.5..9.6,
            _ => 9.0..9.6,
        };
        assert!(expected.contains(&rate), "{table}");
        assert_eq!(row["dropped_loss"] == "0", row["link.loss"] == "0%");
    }
    assert_ne!(rows[2]["client.Mbit/s"], rows[3]["client.Mbit/s"]);
    assert!(!sweep.out().join("runs").exists());

    let seen = seen_on_a_phone(&sweep);
    assert_eq!(seen["drawn"][0], "client.Mbit/s");
    assert_eq!(seen["overflow"], 0);
    for label in ["cubic", "bbr", "2%", "link.loss"] {
        let labels = seen["labels"].as_array().unwrap();
        assert!(labels.iter().any(|it| it == label), "{label}: {labels:?}");
    }
}
