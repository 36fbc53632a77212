use std::process::Command;
use std::sync::LazyLock;

use crate::harness::*;

static NS3: LazyLock<String> = LazyLock::new(|| {
    let target = PROGRAMS.parent().unwrap();
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../ns3");
    assert!(
        Command::new("make")
            .args(["-s", "-j2", "-C", folder])
            .env("CARGO_TARGET_DIR", target)
            .status()
            .unwrap()
            .success()
    );
    target.join("ns3").display().to_string()
});

fn scenario(command: &str) -> String {
    format!(
        r#"
        [simulator]
        command = """{command}"""
        [network]
        arp = true
        [[node]]
        name = "server"
        programs = ["vtsim-probe"]
        services = ["vtsim-probe echo"]
        [[node]]
        name = "client"
        programs = ["vtsim-probe"]
        start = "100ms"
        run = "vtsim-probe round-trips server 21"
        "#
    )
}

#[test]
fn round_trips_match_ns3s_own_trace_however_slow_it_is() {
    for (example, path) in [
        ("csma", "direct"),
        ("wifi", "direct"),
        ("csma", "netfilter"),
    ] {
        let flags = ["--datapath", path];
        let run = Run::passing(&scenario(&format!("'{}/{example}'", *NS3)), &flags);
        let trace = run.file("ns3.csv");
        let times: Vec<i64> = trace
            .lines()
            .skip(1)
            .map(|line| line.split(',').next().unwrap().parse().unwrap())
            .collect();
        // Out and in, there and back: first for ARP, and then for each round trip.
        assert_eq!(times.len(), 4 * 22, "{trace}");
        for (inside, trip) in run
            .numbers("client")
            .into_iter()
            .zip(times[4..].chunks(4))
            .skip(1)
        {
            let on_the_channel = trip[1] - trip[0] + trip[3] - trip[2];
            assert!(on_the_channel > 300 * US);
            assert_near(inside - on_the_channel, 30 * US, 30 * US);
        }
        let slowed = Run::passing(
            &scenario(&format!("'{}/{example}' --slowdown=10", *NS3)),
            &flags,
        );
        assert_eq!(slowed.stdout("client"), run.stdout("client"));
    }
}

#[test]
fn a_simulator_that_dies_or_goes_back_ends_the_run() {
    // Its standard input is the socket. The second grants a microsecond, and then delivers before that.
    let record = |kind: u8, peer: u8, time: u64| {
        let bytes = [
            [kind, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, peer, 0, 0, 0],
            u128::from(time).to_le_bytes(),
        ]
        .concat();
        bytes
            .iter()
            .map(|byte| format!("\\\\{byte:o}"))
            .collect::<String>()
    };
    let (ready, grant) = (record(2, 1, 0), record(6, 0, 1_000));
    for (command, cause) in [
        (
            format!("printf '{ready}' >&0; head -c 76 >/dev/null; echo out of memory; exit 9"),
            "exit status: 9). The end of test.out/simulator.log:\nout of memory",
        ),
        (
            format!(
                "printf '{ready}{grant}{}' >&0; sleep 1000",
                record(5, 0, 999)
            ),
            "Deliver for 999ns, which is in the past",
        ),
    ] {
        let mut run = Run::start(&scenario(&command), &[]);
        run.finish(3, "error");
        assert!(
            run.printed("stderr").contains(cause),
            "{}",
            run.printed("stderr")
        );
    }
}
