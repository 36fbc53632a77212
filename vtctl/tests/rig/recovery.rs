//! Nodes that recover: real databases from power cuts, a clock through chrony, and a clean reboot.

use crate::harness::*;

/// How many writes the client saw acknowledged by `server`, and how many of those it has lost.
fn acknowledged_and_lost(run: &Run, server: &str) -> (u32, u32) {
    let text = run.stdout("client");
    let line = text.lines().find(|line| line.starts_with(server));
    let words = line.expect(&text).split(' ');
    let numbers: Vec<u32> = words.filter_map(|word| word.parse().ok()).collect();
    (numbers[0], numbers[1])
}

fn check_only_the_second_loses(run: &Run, [careful, careless]: [&str; 2]) {
    let text = run.stdout("client");
    let (acknowledged, lost) = acknowledged_and_lost(run, careful);
    assert!(acknowledged >= 15 && lost == 0, "{text}");
    assert!(acknowledged_and_lost(run, careless).1 > 0, "{text}");
}

#[test]
fn redis_keeps_every_write_only_if_it_flushes_each() {
    let run = run_example("redis.toml", &[], &[]);
    check_only_the_second_loses(&run, ["always", "never"]);
    let log = run.file("nodes/always/services/1.log");
    assert_eq!(log.matches("DB loaded from append only file").count(), 2);
}

#[test]
fn postgresql_keeps_every_commit_only_with_fsync() {
    let run = run_example("postgres.toml", &["postgres-serve"], &[]);
    check_only_the_second_loses(&run, ["safe", "reckless"]);
    let log = run.file("nodes/safe/services/1.log");
    assert_eq!(log.matches("automatic recovery in progress").count(), 2);
}

#[test]
fn chrony_finds_the_drift_and_pulls_the_clock_in() {
    let run = run_example("chrony.toml", &[], &[]);
    let text = run.stdout("client");
    let line = text.lines().find(|line| line.starts_with("Frequency"));
    let words = Vec::from_iter(line.expect(&text).split_whitespace());
    assert!(
        (words[2].parse::<f64>().unwrap() - 50.0).abs() < 0.5,
        "{text}"
    );
    assert_eq!(words[3..], ["ppm", "fast"]);
    let log = run.file("nodes/client/services/1.log");
    assert!(log.contains("stepped by 1.99"), "{log}");

    // The node's own date, against the time at which its run ended.
    let date = text.lines().last().unwrap().replace('.', "");
    let date_ns = date.parse::<i64>().unwrap() - START_DATE;
    assert_near(date_ns, run.number("/nodes/client/ended_ns"), MS);
}

#[test]
fn frames_on_their_way_outlast_a_reboot_on_either_path_and_on_two_rigs() {
    // Frames take longer than the reboot does.
    let scenario = r#"
        [network]
        latency = "150ms"
        [[node]]
        name = "a"
        services = ["cat /proc/sys/kernel/random/boot_id"]
        [[node]]
        name = "b"
        run = "ping -i 0.02 -c 100 a"
        [[event]]
        at = "1s"
        node = "a"
        action = "reboot"
    "#;
    let runs = [&[][..], &["--jobs", "2"], &["--datapath", "netfilter"]]
        .map(|flags| Run::passing(scenario, flags));
    for run in &runs {
        assert_eq!(run.file("nodes/a/services/1.log").lines().count(), 2);
        assert_eq!(ping_times(&run.stdout("b")).len(), 100);
    }
    assert_eq!(runs[0].stdout("b"), runs[1].stdout("b"));
}
