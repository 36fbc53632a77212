use std::fs;

use crate::harness::*;

const PRINTED_BYTES: u64 = 100_000_000;
const PAUSED_ON_NETFILTER: &[&str] = &["--paused", "--datapath", "netfilter"];

/// Each node's name, its fault, and the state that this leaves it in.
const BAD_GUESTS: [(&str, &str, &str); 7] = [
    (
        "panics",
        "echo 1 >/proc/sys/vm/panic_on_oom; tail /dev/zero",
        "halted",
    ),
    ("quits", "poweroff -f", "halted"),
    ("hoards", "tail /dev/zero; echo $?", "running"),
    ("spins", "while :; do :; done", "running"),
    (
        "floods",
        "sleep 0.1; vtsim-probe burst deaf 3000",
        "running",
    ),
    ("deaf", "ip link set eth0 down", "running"),
    (
        "prints",
        "dd if=/dev/zero bs=50000 count=2000 2>/dev/null",
        "running",
    ),
];

fn run_beside_guests(misbehaves: bool) -> Run {
    let node = |name: &str, job: String| {
        format!("[[node]]\nname = '{name}'\nprograms = ['vtsim-probe']\n{job}\n")
    };
    let others = BAD_GUESTS.map(|(name, fault, _)| {
        // A slow CPU spins for less real time.
        let dilation = if name == "spins" { 0.1 } else { 1.0 };
        let fault = if misbehaves { fault } else { ":" };
        node(
            name,
            format!("dilation = {dilation}\nservices = ['{fault}']"),
        )
    });
    let scenario = String::from("[network]\nlatency = '25ms'\n")
        + &node("server", "services = ['vtsim-probe echo']".into())
        + &node(
            "client",
            "start = '10ms'\nrun = 'vtsim-probe round-trips server 40'".into(),
        )
        + &others.concat();
    Run::passing(&scenario, &[])
}

pub static CALM: SharedRun = SharedRun::new(|| run_beside_guests(false));
pub static TROUBLED: SharedRun = SharedRun::new(|| run_beside_guests(true));

#[test]
fn a_bad_guest_takes_only_itself_along() {
    let (calm, troubled) = (&*CALM, &*TROUBLED);
    assert_eq!(troubled.numbers("client").len(), 40);
    for (disturbed, alone) in troubled
        .numbers("client")
        .into_iter()
        .zip(calm.numbers("client"))
    {
        assert_near(disturbed, alone, 20 * US);
    }
}

#[test]
fn each_bad_guest_ends_in_its_own_state() {
    let troubled = &*TROUBLED;
    for (name, _, state) in BAD_GUESTS {
        assert_eq!(troubled.summary()["nodes"][name]["state"], state, "{name}");
    }
}

#[test]
fn a_kernel_panic_is_warned_of_with_its_cause() {
    let troubled = &*TROUBLED;
    troubled.assert_printed("panics: warning: halted at");
    troubled.assert_printed("ran short: its kernel panicked; write memory = ");
    assert!(
        troubled
            .file("nodes/panics/console.log")
            .contains("Kernel panic")
    );
}

#[test]
fn a_process_that_hoards_memory_is_killed_and_counted() {
    let troubled = &*TROUBLED;
    assert_eq!(troubled.number("/nodes/hoards/oom_kills"), 1);
    assert!(
        troubled
            .file("nodes/hoards/services/1.log")
            .ends_with("137\n")
    );
}

#[test]
fn a_spinning_guest_is_charged_its_time() {
    let troubled = &*TROUBLED;
    let on_its_clock = 10 * troubled.number("/nodes/spins/cpu_ns");
    assert!(on_its_clock > 1900 * MS);
}

#[test]
fn a_flood_of_output_is_kept_whole() {
    let troubled = &*TROUBLED;
    let printed = fs::metadata(troubled.out().join("nodes/prints/services/1.log"));
    assert_eq!(printed.unwrap().len(), PRINTED_BYTES);
}

#[test]
fn a_flood_at_a_deaf_guest_is_counted_as_dropped() {
    let troubled = &*TROUBLED;
    assert_eq!(troubled.number("/frames/dropped/down"), 3000);
}

#[test]
fn frames_outlive_a_sender_that_powers_off() {
    assert_frames_outlive_their_sender(&["--paused"], "vtctl resume");
    // The bridge takes a second of Dom0's time to see that a port has gone down.
    let script = "vtctl advance 7s; sleep 2; vtctl resume";
    assert_frames_outlive_their_sender(PAUSED_ON_NETFILTER, script);
}

fn assert_frames_outlive_their_sender(flags: &[&str], script: &str) {
    let mut run = Run::start_with_script(
        r#"
        [network]
        latency = "8s"
        [[node]]
        name = "a"
        programs = ["vtsim-probe"]
        services = ["vtsim-probe burst b 20; poweroff -f"]
        [[node]]
        name = "b"
        programs = ["vtsim-probe"]
        services = ["sleep 7.5; ping -c 1 a"]
        run = "timeout 12 vtsim-probe collect"
        "#,
        flags,
        script,
    );
    run.pass();
    assert!(run.number("/nodes/a/lvt_ns") < S);
    assert_eq!(run.numbers("b"), Vec::from_iter(0..20));
    assert_eq!(run.number("/frames/delivered"), 20);
    assert_eq!(
        run.number("/frames/sent"),
        21,
        "a frame for a closed port is counted too"
    );
}

#[test]
fn a_flood_that_fills_the_rig_starts_again_in_a_larger_one() {
    let scenario = r#"
        [network]
        latency = "1min"
        [[node]]
        name = "a"
        programs = ["vtsim-probe"]
        run = "vtsim-probe burst b 120000"
        [[node]]
        name = "b"
        programs = ["vtsim-probe"]
    "#;
    let mut small = vtctl();
    small.env("VTSIM_FRAMES_MIB", "16");
    let mut run = Run::start_from(small, scenario, &[], &[]);
    run.pass();
    run.assert_printed("starting again in a larger rig");
    assert_eq!(run.number("/frames/in_flight"), 120_000);

    // More than one netfilter queue holds.
    let mut large = vtctl();
    large.env("VTSIM_FRAMES_MIB", "768");
    let scenario = scenario.replace("120000", "66000");
    let mut run = Run::start_from(large, &scenario, &["--datapath", "netfilter"], &[]);
    run.pass();
    assert_eq!(run.number("/frames/in_flight"), 66_000);
}

#[test]
fn frames_at_a_full_ring_outlast_a_long_pause() {
    // netback would give up after 10 s and after 60 s of Dom0's time, which leaps while the daemon is stopped.
    let script = "vtctl advance 1.2s
        echo taken: $(cat /sys/class/net/vif2.0/statistics/tx_packets)
        kill -STOP $(pidof nnc-daemon); sleep 150; kill -CONT $(pidof nnc-daemon)
        vtctl resume";
    let scenario = r#"
        [network]
        latency = "1s"
        [[node]]
        name = "a"
        programs = ["vtsim-probe"]
        dilation = 100
        start = "199ms"
        run = "vtsim-probe burst b 600"
        [[node]]
        name = "b"
        programs = ["vtsim-probe"]
        run = "vtsim-probe collect"
        [[event]]
        at = "1s"
        node = "b"
        dilation = 0.1
    "#;
    let mut run = Run::start_with_script(scenario, PAUSED_ON_NETFILTER, script);
    run.pass();
    let log = run.file("rig.log");
    let taken = log
        .split("taken: ")
        .nth(1)
        .and_then(|rest| rest.split_whitespace().next());
    assert!(
        (100..500).contains(&taken.unwrap().parse().unwrap()),
        "{log}"
    );
    assert_eq!(run.numbers("b"), Vec::from_iter(0..600));
}

#[test]
fn an_overflowing_netfilter_queue_exits_3() {
    let scenario =
        "[[node]]\nname = 'n'\ncount = 7\nrun = 'echo so far; sleep 1; ping -c 1 198.18.255.255'";
    let script = "vtsim-probe shrink $(pidof nnc-daemon); vtctl resume";
    let mut run = Run::start_with_script(scenario, PAUSED_ON_NETFILTER, script);
    run.finish(3, "error");
    run.assert_printed("Dom0's netfilter queue lost frames");
    assert!(run.stdout("n1").starts_with("so far\n"));
}
