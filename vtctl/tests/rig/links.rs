use std::process::Command;

use crate::harness::*;

/// `at SECOND` waits for that second of the run, which must be under a minute.
fn pair(client: &str, server: &str, rest: &str) -> String {
    format!(
        r#"
        [[node]]
        name = "client"
        programs = ["vtsim-probe"]
        start = "100ms"
        run = """
            at() {{ until [ "$(date +%-S)" -ge $1 ]; do sleep 0.1; done; }}
            {client}
        """
        [[node]]
        name = "server"
        programs = ["vtsim-probe"]
        services = ["vtsim-probe echo", "vtsim-probe source"]
        {server}
        {rest}
        "#
    )
}

fn link_event(at: &str, change: &str) -> String {
    format!("[[event]]\nat = '{at}'\nlink = ['client', 'server']\n{change}\n")
}

#[test]
fn default_nodes_fill_up_to_10_gbit_and_a_slow_cpu_is_named() {
    let rest = [
        "[[link]]\nbetween = ['client', 'server']\nbandwidth = '10Mbit'\nlatency = '1ms'\n".into(),
        link_event("0.99s", "bandwidth = '100Mbit'"),
        link_event("1.99s", "bandwidth = '1Gbit'\nlatency = '50us'"),
        link_event("2.99s", "bandwidth = '10Gbit'"),
        "[[event]]\nat = '3.99s'\nnode = 'client'\ndilation = 0.05\n".into(),
    ];
    let client = "vtsim-probe goodput server 100 300; at 1; vtsim-probe goodput server 30 50
        at 2; vtsim-probe goodput server 5 20; at 3; vtsim-probe goodput server 5 10
        at 4; vtsim-probe goodput server 20 80";
    let run = Run::passing(&pair(client, "", &rest.concat()), &[]);
    let [rates @ .., held] = &run.numbers("client")[..] else {
        panic!()
    };
    assert_eq!(rates.len(), 4);
    for (&rate, megabits) in rates.iter().zip([10, 100, 1000, 10_000]) {
        assert_ratio(rate, megabits * 1_000_000 * 1448 / 1514, 50);
    }

    let [warning] = &run.warnings()[..] else {
        panic!("{:?}", run.warnings())
    };
    assert!(warning.starts_with("client: warning: its CPU held its traffic back"));
    let advised: f64 = warning.rsplit(' ').next().unwrap().parse().unwrap();
    let needed = 0.05 * rates[3] as f64 / *held as f64;
    assert!(
        (needed..2.0 * needed).contains(&advised),
        "{warning} {needed}"
    );
}

#[test]
fn a_deep_queue_adds_its_delay_and_codel_removes_most_of_it() {
    let rest = "[[link]]\nbetween = ['client', 'server']\nbandwidth = '2Mbit'\nqueue = 40\n"
        .to_owned()
        + &link_event("6s", "aqm = 'codel'");
    let client = "vtsim-probe goodput server 1 99999 & at 1; ping -i 0.2 -w 4 server; at 9; ping -i 0.2 -w 3 server >&2; true";
    let run = Run::passing(&pair(client, "", &rest), &[]);
    let full_queue = 40 * 1514 * 8 * S / 2_000_000;
    let (drop_tail, codel) = (
        ping_times(&run.stdout("client")),
        ping_times(&run.file("nodes/client/stderr")),
    );
    assert_ratio(*drop_tail.iter().max().unwrap(), full_queue, 50);
    assert!(
        median(&drop_tail) > full_queue * 2 / 3 && median(&codel) < full_queue / 8,
        "{drop_tail:?} {codel:?}"
    );
}

pub static IMPAIRED: SharedRun = SharedRun::new(|| {
    let rest = [
        "[[link]]\nbetween = ['client', 'server']\nlatency = '1ms'\n".into(),
        link_event("0.99s", "latency = '100us'\nbandwidth = '3612904bit'"),
        link_event(
            "1.99s",
            "latency = '3ms'\nbandwidth = 'unlimited'\nforward.jitter = '2ms'",
        ),
        link_event("3.99s", "jitter = 0\nloss = '10%'"),
        link_event("4.99s", "loss = 0\nreverse.duplicate = 1"),
    ];
    let client = "vtsim-probe round-trips server 11; at 1; vtsim-probe round-trips server 11
        at 2; vtsim-probe round-trips server 200; at 4; vtsim-probe burst server 1000; at 5; ping -c 3 server >&2";
    Run::passing(
        &pair(client, "run = 'vtsim-probe collect'", &rest.concat()),
        &["--verify"],
    )
});

#[test]
fn serialisation_matches_theory() {
    let run = &*IMPAIRED;
    let times = run.numbers("client");

    // TimeKeeper's case: twice 100 µs on the wire and 217 µs to transmit.
    let stack = median(&times[..11]) - 2 * MS;
    assert_near(median(&times[11..22]) - stack, 634 * US, US);
}

#[test]
fn jitter_is_uniform() {
    let run = &*IMPAIRED;
    let times = run.numbers("client");
    let stack = median(&times[..11]) - 2 * MS;
    let mut tenths = [0; 10];
    for time in &times[22..222] {
        let above_least = time - stack - 4 * MS;
        assert!(
            (-20 * US..4 * MS + 20 * US).contains(&above_least),
            "{time}"
        );
        tenths[usize::try_from((above_least / (400 * US)).clamp(0, 9)).unwrap()] += 1;
    }
    assert!(
        tenths.iter().all(|count| (7..=33).contains(count)),
        "three deviations from 20: {tenths:?}"
    );
}

#[test]
fn loss_is_binomial_and_counted() {
    let run = &*IMPAIRED;
    // Three standard deviations of the binomial are 28.
    let arrived = run.numbers("server");
    assert!(
        arrived.is_sorted() && (872..=928).contains(&arrived.len()),
        "{}",
        arrived.len()
    );
    assert_eq!(
        run.number("/frames/dropped/loss"),
        1000 - i64::try_from(arrived.len()).unwrap()
    );
}

#[test]
fn duplicates_arrive_and_are_counted() {
    let run = &*IMPAIRED;
    assert_eq!(
        ping_replies(&run.file("nodes/client/stderr"))[..5],
        [0, 0, 1, 1, 2]
    );
    assert_eq!(run.number("/frames/duplicated"), 3);
}

const BACKBONE: &[u8] = br#"graph [
    node [ id 0 label "New York" Latitude 40.71427 Longitude -74.00597 ]
    node [ id 1 label "Chicago" Latitude 41.85003 Longitude -87.65005 ]
    node [ id 2 label "Detour" ]
    edge [ source 0 target 1 ]
    edge [ source 0 target 2 ]
    edge [ source 2 target 1 ]
]"#;

#[test]
fn routes_follow_live_changes_and_captures_show_it() {
    let scenario = r#"
        [network]
        latency = "10ms"
        arp = true
        [topology]
        file = "backbone.gml"
        [[node]]
        name = "east"
        attach = "New York"
        run = "ping -c 7 -W 1 west"
        [[node]]
        name = "west"
        attach = 1
    "#;
    let mut run = Run::start_with_files(
        scenario,
        &["--paused", "--pcap"],
        &[("backbone.gml", BACKBONE)],
    );
    for (at, change) in [
        ("1.5s", &["New York", "Chicago", "down"][..]),
        ("2.5s", &["Detour", "Chicago", "up=false"]),
        ("3.5s", &["Chicago", "New York", "up", "latency=1ms"]),
        ("4.5s", &["--partition", "east"]),
        ("5.5s", &["--heal"]),
    ] {
        run.command(&["advance", "--to", at]);
        assert_eq!(
            run.command(&[&["link"], change].concat()),
            format!("changed at {at}\n")
        );
    }
    for refused in [
        ["link", "east", "west", "down"],
        ["link", "east", "New York", "latency=5"],
    ] {
        assert_eq!(run.try_command(&refused).status.code(), Some(2));
    }
    run.command(&["resume"]);
    run.pass();
    assert!(run.printed("stderr").contains("2 of the 3 edges"));
    assert_eq!(ping_replies(&run.stdout("east")), [0, 1, 2, 4, 6]);
    // The two cities are 1,145.8 km apart.
    let great_circle = 5729 * US;
    for (time, one_way) in
        ping_times(&run.stdout("east"))[1..]
            .iter()
            .zip([great_circle, 20 * MS, MS, MS])
    {
        assert_near(*time, 2 * one_way + 50 * US, 50 * US);
    }

    let dissect = |node: &str| -> Vec<(i64, String)> {
        let mut tshark = Command::new("tshark");
        tshark.args([
            "-n",
            "-T",
            "fields",
            "-e",
            "frame.time_epoch",
            "-e",
            "frame.protocols",
            "-r",
        ]);
        let output = tshark
            .arg(run.out().join(format!("nodes/{node}/eth0.pcap")))
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        let lines = String::from_utf8(output.stdout).unwrap();
        let fields = lines.lines().map(|line| line.split_once('\t').unwrap());
        fields
            .map(|(time, protocols)| (time.replace('.', "").parse().unwrap(), protocols.into()))
            .collect()
    };
    let (east, west) = (dissect("east"), dissect("west"));
    assert!(
        east.is_sorted_by_key(|(time, _)| *time)
            && east[0].1.ends_with("arp")
            && west[2].1.contains("icmp")
    );
    assert_eq!(
        east.iter()
            .filter(|(_, protocols)| protocols.contains("icmp"))
            .count(),
        7 + 5
    );
    assert_near(west[0].0 - east[0].0, great_circle, US);
    assert_eq!(east[1].0 - west[1].0, west[0].0 - east[0].0);
}

#[test]
fn a_duplicate_datagram_is_as_good_as_the_first() {
    let run = Run::passing(
        r#"
        [network]
        duplicate = "100%"
        [[node]]
        name = "server"
        programs = ["vtsim-probe"]
        run = "vtsim-probe collect"
        [[node]]
        name = "client"
        programs = ["vtsim-probe"]
        start = "100ms"
        run = "vtsim-probe burst server 2"
        "#,
        &[],
    );
    assert_eq!(run.numbers("server"), [0, 0, 1, 1]);
}
