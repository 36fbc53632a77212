//! What a node's kernel has, and Linux's own tests of it.

use std::process::Command;

use crate::harness::*;

/// From tools/testing/selftests/net. Each program is built from the source of its name.
const COMPILED: &str = "bind_timewait bind_wildcard ip_local_port_range psock_fanout psock_tpacket reuseaddr_conflict \
    reuseport_bpf reuseport_dualstack sk_bind_sendto_listen sk_connect_zero_addr so_netns_cookie socket tun";
const SCRIPTS: &str = "arp_ndisc_evict_nocarrier.sh fib-onlink-tests.sh fib_nexthop_multiprefix.sh fib_nexthop_nongw.sh \
    ip_local_port_range.sh srv6_end_dt4_l3vpn_test.sh test_vxlan_fdb_changelink.sh test_vxlan_under_vrf.sh vrf_strict_mode_test.sh";

#[test]
fn our_kernel_and_debians_load_what_an_engineer_expects_on_demand() {
    let run = run_lab("kernels.toml", &["features", "tunnels"], &["--tcp"]);
    for node in ["own", "stock"] {
        assert_eq!(run.stdout(node), "finished\n", "{node}");
    }
    assert!(run.left("stock", "version").contains("Debian"));
    assert!(run.file("tcp.csv").contains(",stock,10.1.0.3:"));
    assert_eq!(run.number("/nodes/stock/qdisc_drops"), 2);
    let scenario: serde_json::Value = serde_json::from_str(&run.file("scenario.json")).unwrap();
    assert_eq!(scenario["nodes"][3]["memory_mib"], 128);
    assert!(
        run.numbers("small")[0] > 90 << 10,
        "{}",
        run.stdout("small")
    );
}

#[test]
fn a_part_of_linuxs_own_network_tests_passes_in_a_node() {
    let folder = tempfile::tempdir().unwrap();
    let script = format!(
        r#"dpkg-deb --fsys-tarfile "$0"/debs/linux-source-*.deb | tar -xO --wildcards '*/linux-source-*.tar.xz' |
            xz -d -T0 | tar -x --strip-components=4 --wildcards '*/tools/testing/selftests/net' '*/selftests/kselftest*.h'
        mkdir tests; cd net; cp *.sh ../tests
        for name in {COMPILED}; do cc -w -I.. -D_GNU_SOURCE -o ../tests/$name $name.c; done"#
    );
    let mut shell = Command::new("sh");
    shell
        .args(["-ec", &script])
        .arg(parts().versions.parent().unwrap());
    assert!(shell.current_dir(&folder).status().unwrap().success());

    // A program with a script of its name needs that to set the scene.
    let programs = COMPILED.split(' ').filter(|name| !SCRIPTS.contains(name));
    let tests: Vec<&str> = programs.chain(SCRIPTS.split(' ')).collect();
    let scenario = format!(
        r#"[[node]]
        name = "a"
        programs = ["bash", "ip", "bridge", "ping", "sysctl"]
        files = {{ "/tests" = "{}/tests" }}
        run = "cd /tests; for test in {}; do ./$test >/out/$test 2>&1; echo $?; done""#,
        folder.path().display(),
        tests.join(" ")
    );
    let run = Run::passing(&scenario, &[]);
    assert_eq!(run.numbers("a").len(), tests.len());
    for (test, status) in tests.into_iter().zip(run.numbers("a")) {
        let output = run.left("a", test);
        assert!(
            status == 0 && !output.contains("FAIL") && !output.contains("SKIP"),
            "{test}: {output}"
        );
    }
}
