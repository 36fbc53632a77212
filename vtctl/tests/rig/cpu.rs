use crate::harness::*;

#[test]
fn a_node_pays_only_for_itself() {
    let run = Run::passing(
        r#"
        [[node]]
        name = "worker"
        programs = ["vtsim-probe"]
        run = "vtsim-probe spin 100; sleep 1; vtsim-probe spin 100"
        [[node]]
        name = "busy"
        count = 8
        programs = ["vtsim-probe"]
        start = "990ms"
        dilation = 0.25
        services = ["vtsim-probe spin 100000"]
        "#,
        &[],
    );
    let [alone, in_company] = run.numbers("worker")[..] else {
        panic!()
    };
    assert_ratio(in_company, alone, 1);
    for index in 1..=8 {
        let busy_on_its_clock = 4 * run.number(&format!("/nodes/busy{index}/cpu_ns"));
        assert!(busy_on_its_clock > in_company);
    }
}

/// The busy node keeps each worker's turns as short as its link.
#[test]
fn a_job_takes_as_long_beside_the_shortest_links() {
    let links = ["1ms", "1us", "100ns"];
    let workers = links.map(|latency| {
        format!(
            "[[node]]\nname = 'w{latency}'\nprograms = ['vtsim-probe']\nrun = 'vtsim-probe spin 12'\n\
             [[link]]\nbetween = ['w{latency}', 'busy']\nlatency = '{latency}'\n"
        )
    });
    let busy = "[[node]]\nname = 'busy'\ndilation = 0.25\nservices = ['while :; do :; done']\n";
    let run = Run::passing(&(workers.concat() + busy), &[]);
    let times = links.map(|latency| run.numbers(&format!("w{latency}"))[0]);
    assert_ratio(times[0], 3 * MS, 100);
    assert_ratio(times[1], times[0], 1);
    assert_ratio(times[2], times[0], 1);
}

/// QEMU shares translations between equal pages, and stops doing so for one that keeps changing.
#[test]
fn rewritten_code_takes_effect_at_once_and_on_its_own_page_alone() {
    let scenario = "[[node]]\nname = 'n'\ncount = 2\nprograms = ['vtsim-probe']\nrun = 'vtsim-probe rewrite 100'";
    let run = Run::passing(scenario, &[]);
    let expected = String::from_iter((0..100).map(|value| format!("{value} 0\n")));
    assert_eq!(run.file("nodes/n1/stdout"), expected);
    assert_eq!(run.file("nodes/n2/stdout"), expected);
}

#[test]
fn dilation_scales_work_and_leaves_links_alone() {
    let mut run = Run::start(
        r#"
        [network]
        latency = "25ms"
        [[node]]
        name = "worker"
        programs = ["vtsim-probe"]
        dilation = 0.5
        run = """
            for second in 01 02 03 04; do
                vtsim-probe spin 40
                until [ "$(date +%S)" = $second ]; do sleep 0.25; done
            done
            vtsim-probe round-trips peer 3
            for second in 05 06; do
                vtsim-probe burst peer 500 >&2
                until [ "$(date +%S)" = $second ]; do sleep 0.25; done
            done
            vtsim-probe date
        """
        [[node]]
        name = "peer"
        programs = ["vtsim-probe"]
        dilation = "7/2"
        services = ["vtsim-probe echo", "vtsim-probe collect"]
        [[event]]
        at = "0.9s"
        node = "worker"
        dilation = 1
        [[event]]
        at = "1.9s"
        node = "worker"
        dilation = 4
        [[event]]
        at = "4.9s"
        node = "worker"
        dilation = 10000
        "#,
        &["--paused"],
    );
    run.command(&["advance", "2.9s"]);
    assert_eq!(
        run.command(&["dilate", "worker", "100"]),
        "worker dilated at 2.9s\n"
    );
    run.command(&["resume"]);
    run.pass();
    let numbers = run.numbers("worker");
    let [slow, plain, fast, fastest] = numbers[..4] else {
        panic!()
    };
    assert_ratio(slow, plain * 2, 20);
    assert_ratio(fast, plain / 4, 20);
    assert_ratio(fastest, plain / 100, 20);
    // At the greater factor, no turn between two frames is long enough to move the clock.
    let bursts = run.file("nodes/worker/stderr");
    let bursts: Vec<i64> = bursts.lines().map(|line| line.parse().unwrap()).collect();
    assert_ratio(bursts[1], bursts[0] / 100, 20);
    for round_trip in &numbers[4..7] {
        assert!(
            (50 * MS..50 * MS + 50 * US).contains(round_trip),
            "{numbers:?}"
        );
    }
    assert_near(numbers[7] - START_DATE, run.number("/virtual_ns"), MS);
}

const SEVERAL_VCPUS: &str = r#"
    [network]
    latency = "25ms"
    [[node]]
    name = "two"
    vcpus = 2
    programs = ["vtsim-probe"]
    run = """
        vtsim-probe spin 50 1; vtsim-probe spin 50 2; vtsim-probe hop 20
        vtsim-probe round-trips four 5
    """
    [[node]]
    name = "four"
    vcpus = 4
    programs = ["vtsim-probe"]
    services = ["vtsim-probe echo"]
    run = "vtsim-probe spin 20 1; vtsim-probe spin 20 4; vtsim-probe hop 10"
    [[node]]
    name = "busy"
    programs = ["vtsim-probe"]
    services = ["vtsim-probe spin 100000"]
"#;

fn check_several_vcpus(flags: &[&str]) {
    let run = Run::passing(SEVERAL_VCPUS, flags);
    for node in ["two", "four"] {
        let [one_job, all_jobs, hops, reversals] = run.numbers(node)[..4] else {
            panic!()
        };
        assert_ratio(all_jobs, one_job, 50);
        assert_eq!((hops, reversals), (40, 0));
    }
    let times = &run.numbers("two")[4..];
    assert!(
        times
            .iter()
            .all(|time| (50 * MS..=50 * MS + 300 * US).contains(time)),
        "{times:?}"
    );
}

#[test]
fn vcpus_work_side_by_side() {
    check_several_vcpus(&[]);
}

#[test]
fn two_cpus_keep_the_same_bounds() {
    check_several_vcpus(&["--cpus", "2"]);
}

/// Here the CPUs really run at once. The guests' work takes the host's time, so it is dilated
/// until that is small beside the link.
#[test]
fn delays_stay_exact_on_the_fast_rig() {
    let scenario = SEVERAL_VCPUS
        .replace("programs =", "dilation = 100\nprograms =")
        .replace("spin 100000", "spin 3000");
    let run = Run::passing(&scenario, &["--rig", "fast", "--cpus", "2", "--frames"]);
    assert_eq!(
        (&run.summary()["rig"], run.number("/cpus")),
        (&"fast".into(), 2)
    );
    assert_eq!(run.numbers("two")[2..4], [40, 0]);
    assert_eq!(run.numbers("four")[2..4], [40, 0]);
    let times = &run.numbers("two")[4..];
    assert!(
        times.iter().all(|&time| time >= 50 * MS) && median(times) <= 50 * MS + 300 * US,
        "{times:?}"
    );
    let frames = run.frames();
    assert!(frames.len() == 10 && frames.iter().all(|frame| frame.delay() == Some(25 * MS)));
}
