use crate::harness::*;

pub static RUN: SharedRun = SharedRun::new(|| {
    Run::passing(
        r#"
        start_date = 2031-05-06T07:08:09Z
        [[node]]
        name = "timers"
        programs = ["vtsim-probe"]
        run = "vtsim-probe timers"
        [[node]]
        name = "caller"
        programs = ["vtsim-probe"]
        run = "vtsim-probe syns 198.18.0.1"
        [[link]]
        between = ["group1", "group2"]
        [[node]]
        name = "group"
        count = 2
        start = "90s"
        expect = 7
        programs = ["vtsim-probe"]
        env = { MODE = "a 'b' \"c\" $d" }
        services = ["echo out; echo err >&2; trap 'echo stopped; exit' TERM; sleep 9999 & wait"]
        run = """
            vtsim-probe date >&2
            date -u +%FT%T
            echo "$VT_NODE $VT_INDEX $(hostname) $MODE"
            printf '\\000\\377\\r\\n'
            seq 50000
            exit 7
        """
        "#,
        &[],
    )
});

#[test]
fn every_kind_of_timer_takes_the_time_asked_for() {
    let run = &*RUN;
    let report = run.stdout("timers");
    assert_eq!(report.lines().count(), 20);
    for line in report.lines() {
        let [way, asked, taken] = line.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        let (asked, taken): (i64, i64) = (asked.parse().unwrap(), taken.parse().unwrap());
        let slack = if ["poll", "select"].contains(&way) {
            asked / 1000
        } else {
            0
        };
        assert!((asked..=asked + slack + MS).contains(&taken), "{line}");
    }
}

#[test]
fn tcp_retransmits_on_the_kernels_schedule() {
    let run = &*RUN;
    // Linux waits 1 s five times, then doubles the wait six times, and then gives up. Its timer wheel
    // may make each wait up to an eighth longer.
    let times = run.numbers("caller");
    assert_eq!(times.len(), 12, "{times:?}");
    for (index, pair) in times.windows(2).enumerate() {
        let wait = S << index.saturating_sub(4);
        assert!(
            (wait..=wait + wait / 8).contains(&(pair[1] - pair[0])),
            "{times:?}"
        );
    }
}

#[test]
fn a_command_has_its_environment_and_its_output_is_kept_whole() {
    let run = &*RUN;
    let mut expected = b"2031-05-06T07:09:39\ngroup2 2 group2 a 'b' \"c\" $d\n\0\xff\r\n".to_vec();
    expected.extend((1..=50_000).flat_map(|number| format!("{number}\n").into_bytes()));
    assert!(std::fs::read(run.out().join("nodes/group2/stdout")).unwrap() == expected);
}

#[test]
fn a_service_logs_both_streams_and_is_told_to_stop() {
    let run = &*RUN;
    assert_eq!(
        run.file("nodes/group2/services/1.log"),
        "out\nerr\nstopped\n"
    );
}

#[test]
fn the_date_follows_start_date() {
    let run = &*RUN;
    // The time that it takes to start a shell and the probe.
    let date: i64 = run.file("nodes/group1/stderr").trim().parse().unwrap();
    assert_near(date - (1_935_817_689 + 90) * S, 10 * MS, 10 * MS);
}
