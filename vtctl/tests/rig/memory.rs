use std::collections::BTreeMap;

use crate::harness::*;

/// Every setting of the kernel's, and every limit of a process.
const SHOW_LIMITS: &str =
    "sysctl -a >/out/limits 2>/dev/null; sed 's/  */ = /3' /proc/self/limits >>/out/limits";

/// What may differ between a small node and a large one: names, addresses and keys, counts of what
/// is in use, and shares of the memory itself.
const OF_THE_NODE: [&str; 13] = [
    "fs.dentry-state",
    "fs.file-nr",
    "fs.inode-",
    "kernel.hostname",
    "kernel.ns_last_pid",
    "kernel.random.",
    "net.core.netdev_rss_key",
    "net.ipv4.tcp_ehash_entries",
    "net.ipv4.tcp_mem",
    "net.ipv4.udp_mem",
    "vm.admin_reserve_kbytes",
    "vm.min_free_kbytes",
    "vm.user_reserve_kbytes",
];

fn limits(run: &Run, node: &str) -> BTreeMap<String, String> {
    let text = run.file(&format!("nodes/{node}/out/limits"));
    let pairs = text.lines().filter_map(|line| line.split_once(" = "));
    pairs
        .map(|(name, value)| (name.into(), value.into()))
        .collect()
}

pub static DEFAULTS: SharedRun = SharedRun::new(|| {
    let scenario = r#"
        [network]
        bandwidth = "100Mbit"
        latency = "50ms"
        queue = 2000
        [[node]]
        name = "server"
        programs = ["vtsim-probe"]
        services = ["vtsim-probe source"]
        run = "vtsim-probe collect 4000"
        [[node]]
        name = "client"
        programs = ["vtsim-probe"]
        start = "100ms"
        run = """
            SHOW_LIMITS
            vtsim-probe goodput server 1400 400
            sleep 1; vtsim-probe burst server 1500 >&2
            sleep 0.2; vtsim-probe burst server 1500 >&2
        """
        [[node]]
        name = "large"
        memory = "2GiB"
        run = "SHOW_LIMITS"
        [[node]]
        name = "tuned"
        kernel_args = "sysctl.net.ipv4.tcp_max_orphans=7"
        run = "cat /proc/sys/net/ipv4/tcp_max_orphans; mkdir /tmp/a; cd /tmp/a; seq 9000 | xargs touch; ls | wc -l"
    "#;
    Run::passing(&scenario.replace("SHOW_LIMITS", SHOW_LIMITS), &[])
});

#[test]
fn default_nodes_fill_a_long_link() {
    let run = &*DEFAULTS;
    let payload_rate = 100_000_000 * 1448 / 1514;
    assert_ratio(run.numbers("client")[0], payload_rate, 100);
}

#[test]
fn a_default_node_has_room_for_a_burst() {
    let run = &*DEFAULTS;
    assert_eq!(run.numbers("server").len(), 3000);
}

#[test]
fn kernel_args_override_a_limit_and_many_files_fit() {
    let run = &*DEFAULTS;
    assert_eq!(run.numbers("tuned"), [7, 9000]);
}

#[test]
fn default_nodes_get_no_warning_about_memory() {
    let run = &*DEFAULTS;
    assert_eq!(run.warnings(), [""; 0]);
}

#[test]
fn a_default_node_has_a_large_ones_limits() {
    let run = &*DEFAULTS;
    let (small, large) = (limits(run, "client"), limits(run, "large"));
    assert!(small.len() > 500);
    let differing = small.iter().filter(|(name, value)| {
        large.get(*name) != Some(value) && !OF_THE_NODE.iter().any(|own| name.starts_with(own))
    });
    assert_eq!(Vec::from_iter(differing), []);
}

#[test]
fn a_node_whose_memory_shaped_the_run_is_named() {
    let mut run = Run::start(
        r#"
        [[node]]
        name = "killed"
        memory = "64MiB"
        run = "tail /dev/zero; tail /dev/zero"
        [[node]]
        name = "refused"
        memory = "64MiB"
        run = "dd if=/dev/zero of=/dev/null bs=500M count=1; true"
        [[node]]
        name = "tcp"
        memory = "68MiB"
        programs = ["vtsim-probe"]
        run = "vtsim-probe hoard 40"
        [[node]]
        name = "udp"
        memory = "68MiB"
        programs = ["vtsim-probe"]
        services = ["vtsim-probe collect 9000"]
        run = "sleep 0.1; vtsim-probe burst localhost 20000"
        [[node]]
        name = "bombed"
        memory = "48MiB"
        services = ["bomb() { bomb | bomb & }; bomb"]
        [[node]]
        name = "roomy"
        memory = "512MiB"
        programs = ["vtsim-probe"]
        run = "vtsim-probe hoard 40"
        "#,
        &[],
    );
    run.finish(1, "failed");
    let advice =
        "run exited with 137, not 0; its memory ran short, so write memory = \"128MiB\" or more";
    assert_eq!(
        run.summary()["failures"][0]["text"],
        format!("killed: {advice}")
    );
    let effects = [
        ("killed", "its kernel killed 2 processes, `tail` first"),
        (
            "refused",
            "`dd` was refused memory; write memory = \"1024MiB\"",
        ),
        ("tcp", "TCP was slowed by socket memory pressure"),
        ("udp", "UDP had no room for"),
        ("bombed", "its kernel killed"),
    ];
    let mut warnings = run.warnings();
    // Whether the bomb dies out before the end is a matter of which shells the kernel picks.
    warnings.retain(|warning| !warning.starts_with("bombed: warning: service 1"));
    assert_eq!(warnings.len(), effects.len(), "{warnings:#?}");
    for (warning, (node, effect)) in warnings.iter().zip(effects) {
        assert!(
            warning.starts_with(&format!("{node}: "))
                && warning.contains(effect)
                && warning.contains("write memory = \""),
            "{warning}"
        );
        let kills = run.number(&format!("/nodes/{node}/oom_kills"));
        let console = run.file(&format!("nodes/{node}/console.log"));
        assert_eq!(
            kills,
            i64::try_from(console.matches("Killed process").count()).unwrap()
        );
    }
    assert!(run.numbers("roomy")[0] > 2 * run.numbers("tcp")[0]);
}
