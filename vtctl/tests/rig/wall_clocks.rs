use crate::harness::*;

/// What the node printed: each date, counted from the scenario's, with the TSC.
fn readings(run: &Run, node: &str) -> Vec<(i64, i64)> {
    let numbers = run.numbers(node);
    let pairs = numbers.chunks(2);
    pairs.map(|pair| (pair[0] - START_DATE, pair[1])).collect()
}

/// What the date gained on the TSC between each two readings.
fn gains(readings: &[(i64, i64)]) -> Vec<i64> {
    let gain = |pair: &[(i64, i64)]| (pair[1].0 - pair[0].0) - (pair[1].1 - pair[0].1);
    readings.windows(2).map(gain).collect()
}

pub static RUN: SharedRun = SharedRun::new(|| {
    let node = |name: &str, keys: &str, run: &str| {
        format!("[[node]]\nname = '{name}'\nprograms = ['vtsim-probe']\n{keys}\nrun = '{run}'\n")
    };
    let event = |at: &str, name: &str, keys: &str| {
        format!("[[event]]\nat = '{at}'\nnode = '{name}'\n{keys}\n")
    };
    let watch = "vtsim-probe date-and-tsc 5";
    let scenario = [
        "[network]\nlatency = '50ms'\n".into(),
        node("true", "", watch),
        node(
            "drifts",
            "clock = { offset = '-2s', drift = '50ppm' }\nvcpus = 2",
            watch,
        ),
        node(
            "stepped",
            "services = ['while :; do :; done']\ndilation = 0.01",
            watch,
        ),
        event("1.9s", "stepped", "clock = { step = '30s' }"),
        event("3.9s", "stepped", "clock = { step = '-1h' }"),
        node(
            "slow",
            "clock = { drift = '-10%' }\nstart = '2s'",
            "ping -c 3 true >/dev/null; sleep 9",
        ),
        event("1s", "slow", "clock = { drift = '-25%' }"),
        node(
            "restarted",
            "clock = { offset = '1d', drift = '1%' }\nstart = '3s'",
            "vtsim-probe date-and-tsc 2",
        ),
        event("1s", "restarted", "clock = { step = '7s' }"),
        event("2s", "restarted", "action = 'restart'"),
    ];
    Run::passing(&scenario.concat(), &["--frames"])
});

#[test]
fn a_clock_is_true_by_default() {
    let run = &*RUN;
    let exact = readings(run, "true");
    assert!(
        gains(&exact).iter().all(|gain| gain.abs() <= 2),
        "{exact:?}"
    );
}

#[test]
fn a_clock_has_its_offset_and_drift() {
    let run = &*RUN;
    let (exact, drifting) = (readings(run, "true"), readings(run, "drifts"));
    assert_near(drifting[0].0 - exact[0].0, -2 * S, MS);
    for gain in gains(&drifting) {
        assert_near(gain, 50 * US, 100);
    }
}

#[test]
fn a_busy_nodes_clock_steps_both_ways() {
    let run = &*RUN;
    let steps = gains(&readings(run, "stepped"));
    let steps = Vec::from_iter(steps.into_iter().filter(|gain| gain.abs() > MS));
    assert_eq!(steps.len(), 2, "{steps:?}");
    assert_near(steps[0], 30 * S, 10 * US);
    assert_near(steps[1], -3600 * S, 10 * US);
    assert!(run.file("events.csv").contains("stepped,clock step -3600s"));
}

#[test]
fn a_slow_clock_stretches_timers_while_the_links_stay_exact() {
    let run = &*RUN;
    // Its own second is 4/3 of the timeline's, but it starts on time.
    let frames = run.frames();
    let sent = frames.iter().filter(|frame| frame.from == "slow");
    let sent = Vec::from_iter(sent.map(|frame| frame.sent));
    assert_near(sent[0], 2 * S + 5 * MS, 5 * MS);
    assert_near(sent[2] - sent[1], 4 * S / 3, MS);
    assert!(frames.iter().all(|frame| frame.delay() == Some(50 * MS)));
    assert_near(
        run.number("/nodes/slow/ended_ns") - sent[2],
        12 * S + 100 * MS,
        10 * MS,
    );
}

#[test]
fn a_restarted_node_keeps_its_offset_drift_and_steps() {
    let run = &*RUN;
    let exact = readings(run, "true");
    let restarted = readings(run, "restarted");
    let expected = 3 * S + 86_400 * S + 7 * S + 30 * MS;
    assert_near(restarted[0].0 - exact[0].0, expected, MS);
    assert_near(gains(&restarted)[0], S / 101, 10 * US);
}
