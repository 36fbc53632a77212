//! Shadow's configurations and CORE's sessions, imported and run.

use std::fs;

use crate::harness::*;

const SHADOW: &str = r#"
general: {stop_time: 5s}
network:
  graph:
    type: gml
    inline: |
      graph [ node [ id 0 host_bandwidth_up "1 Gbit" host_bandwidth_down "1 Gbit" ]
              node [ id 1 host_bandwidth_up "1 Gbit" host_bandwidth_down "1 Gbit" ]
              edge [ source 0 target 0 latency "3 ms" ] edge [ source 0 target 1 latency "20 ms" ] ]
hosts:
  1st:
    network_node_id: 0
    ip_addr: 100.0.0.1
    processes:
    - {path: sleep, args: 9, expected_final_state: running}
    - {path: sleep, args: 9, shutdown_time: 2, shutdown_signal: SIGINT, expected_final_state: {signaled: SIGINT}}
  near:
    network_node_id: 0
    processes:
    - {path: ping, args: -c 2 1st, start_time: 1}
    - {path: date, args: +%T -r ../../../input, start_time: 1}
  far:
    network_node_id: 1
    processes:
    - {path: ping, args: -c 2 100.0.0.1, start_time: 1}
    - {path: date, args: +%T, start_time: 3}
    - {path: cat, args: missing, start_time: 3, expected_final_state: {exited: 1}}
"#;

/// `a` and `c` are out of each other's range.
const RADIOS: &str = r#"<scenario>
<networks><network id="9" name="air" type="WIRELESS_LAN"/></networks>
<devices>
  <device id="1" name="a" type="mdr"><position x="0" y="0"/></device>
  <device id="2" name="b" type="mdr"><position x="200" y="0"/></device>
  <device id="3" name="c" type="mdr"><position x="400" y="0"/></device>
</devices>
<links>
  <link node1="1" node2="9"><iface1 id="0" ip4="10.0.0.1" ip4_mask="32"/></link>
  <link node1="2" node2="9"><iface1 id="0" ip4="10.0.0.2" ip4_mask="32"/></link>
  <link node1="3" node2="9"><iface1 id="0" ip4="10.0.0.3" ip4_mask="32"/></link>
</links>
<default_services><node type="mdr"><service name="OSPFv3MDR"/></node></default_services>
</scenario>"#;

fn import(name: &str, text: &str) -> String {
    let folder = scratch(name);
    shell(&folder, "rm -f *.gml");
    fs::write(folder.join("input"), text).unwrap();
    let mut import = vtctl();
    let output = import
        .args(["import", "input"])
        .current_dir(&folder)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    format!(
        "folder = {folder:?}\n{}",
        String::from_utf8(output.stdout).unwrap()
    )
}

fn last_round_trip(output: &str) -> f64 {
    let (_, rest) = output.rsplit_once("time=").expect(output);
    rest.split(' ').next().unwrap().parse().unwrap()
}

#[test]
fn shadows_hosts_keep_their_paths_their_times_and_their_final_states() {
    let run = Run::passing(&import("shadow", SHADOW), &[]);
    let log = |node: &str, number: u8| run.file(&format!("nodes/{node}/services/{number}.log"));
    assert!(log("near", 1).contains("(100.0.0.1)"));
    for (node, millis) in [("near", 6.0), ("far", 40.0)] {
        assert!((last_round_trip(&log(node, 1)) - millis).abs() < 0.2);
    }
    assert_eq!(log("far", 2), "00:00:03\n");
    assert_near(run.number("/virtual_ns"), 5 * S, 10 * MS);
    assert_eq!(run.warnings(), [""; 0]);

    let wrong = SHADOW
        .replace("9, expected_final_state: running", "9")
        .replace("{exited: 1}", "{exited: 0}")
        .replace(
            "input, start_time: 1",
            "input, expected_final_state: running",
        );
    let mut run = Run::start(&import("shadow", &wrong), &[]);
    run.finish(1, "failed");
    let failures = run.summary()["failures"].as_array().unwrap().clone();
    let causes = Vec::from_iter(failures.iter().map(|it| it["cause"].as_str().unwrap()));
    for cause in [
        "near: service 2 exited with 1",
        "far: service 3 exited with 1",
        "n1st: run exited with 1, not 0",
    ] {
        assert!(causes.contains(&cause), "{causes:?}");
    }
}

#[test]
fn cores_radios_relay_for_those_that_are_out_of_range() {
    let ping = "name = \"a\"\nrun = 'sleep 1; ping -c 1 -I 10.0.0.1 10.0.0.3'";
    let run = Run::passing(&import("radios", RADIOS).replace("name = \"a\"", ping), &[]);
    let output = run.stdout("a");
    assert!(
        output.contains("ttl=63") && (20.0..21.0).contains(&last_round_trip(&output)),
        "{output}"
    );
}
