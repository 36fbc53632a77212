//! A run's bytes must not depend on who watches it, or on how it is carried out. The etcd example
//! turns a nanosecond into another election.

use crate::harness::*;

const OUTPUT: [&str; 6] = [
    "nodes/client/stdout",
    "nodes/client/stderr",
    "nodes/etcd1/services/1.log",
    "nodes/etcd2/services/1.log",
    "nodes/etcd3/services/1.log",
    "nodes/etcd3/console.log",
];

fn etcd(bystander: &str) -> String {
    example("etcd.toml") + &format!("[[node]]\nname = 'bystander'\nservices = ['{bystander}']\n")
}

fn finished(mut run: Run) -> Run {
    run.pass();
    run
}

fn paused_and_advanced(scenario: &str) -> Run {
    let run = Run::start(scenario, &["--frames", "--paused"]);
    for step in ["1ns", "333333ns", "1.5s", "7us", "2.6s"] {
        run.command(&["advance", step]);
    }
    for command in ["resume", "pause", "lvt", "resume"] {
        run.command(&[command]);
    }
    finished(run)
}

#[track_caller]
fn assert_same(run: &Run, reference: &Run, files: &[&str], way: &str) {
    for file in files {
        let (found, expected) = (run.file(file), reference.file(file));
        let difference = found.lines().zip(expected.lines()).find(|(a, b)| a != b);
        assert_eq!(difference, None, "{file} {way}");
        assert!(!found.is_empty() && found == expected, "{file} {way}");
    }
}

/// Several rigs write the frames in another order, and tell the services to stop a little later.
fn up_to_the_end(run: &Run) -> (Vec<String>, Vec<(i64, Option<i64>)>) {
    let end = run.number("/virtual_ns");
    let last_second = format!(" 00:00:{}.", end / S);
    let output = OUTPUT.map(|file| run.file(file));
    let output = output.iter().map(|text| text.split(&last_second).next());
    let times = run.frames().into_iter();
    let mut times = Vec::from_iter(times.map(|frame| (frame.sent, frame.received)));
    times.retain(|(sent, received)| received.unwrap_or(*sent) < end - 5 * MS);
    times.sort_unstable();
    (output.flatten().map(String::from).collect(), times)
}

fn assert_new_leader(run: &Run) {
    let text = run.stdout("client");
    let story = |leader: u8| format!("leader: etcd1\nOK\nleader: etcd{leader}\nOK\nafter\n");
    assert!([story(2), story(3)].contains(&text), "{text}");
}

#[test]
fn etcd_gives_the_same_bytes_however_it_is_watched_or_run() {
    let scenario = etcd(":");
    let reference = Run::passing(&scenario, &["--frames"]);
    assert_new_leader(&reference);
    assert!(reference.frames().len() > 1000);
    assert_same(&Run::passing(&scenario, &[]), &reference, &OUTPUT, "plain");

    let with =
        |scenario: &str, flags: &[&str]| Run::passing(scenario, &[&["--frames"], flags].concat());
    let ways: [(&str, &dyn Fn() -> Run); 3] = [
        ("captured, measured and paced", &|| {
            with(&scenario, &["--pcap", "--tcp", "--pace", "4"])
        }),
        ("paused, with another tick, beside a busy node", &|| {
            let busy = etcd("sleep 1; timeout 0.25 sh -c \"while :; do :; done\"");
            paused_and_advanced(&format!("{busy}[scheduler]\ntick = '37us'"))
        }),
        ("on an untuned QEMU", &|| {
            let mut untuned = vtctl();
            untuned.env("VTSIM_UNTUNED", "1");
            finished(Run::start_from(untuned, &scenario, &["--frames"], &[]))
        }),
    ];
    for (way, run) in ways {
        let run = run();
        assert_same(&run, &reference, &OUTPUT, way);
        assert_same(&run, &reference, &["frames.csv"], way);
    }
    let on_two_rigs = with(&scenario, &["--jobs", "2"]);
    assert!(up_to_the_end(&on_two_rigs) == up_to_the_end(&reference));
}
