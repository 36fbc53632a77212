//! What each part of Shadow's configuration becomes.

use vtsim_plan::Span;

use crate::project::Project;

const GRAPH: &str = r#"graph [
  node [ id 0 host_bandwidth_up "18 Mbit" host_bandwidth_down "140 megabits" ]
  node [ id 7 host_bandwidth_up "1 Gbit" host_bandwidth_down "1 Gbit" ]
  edge [ source 0 target 0 latency "2 ms" packet_loss 0.0 ]
  edge [ source 0 target 7 latency "50 ms" packet_loss 0.01 ]
]"#;

fn project(graph: &str, hosts: &str) -> Project {
    let general = "general: {stop_time: 2 min, seed: 9, parallelism: 4}";
    let text = format!("{general}\nnetwork: {{graph: {graph}}}\nhosts:\n{hosts}");
    Project::new("shadow.yaml", text)
}

#[test]
fn hosts_get_their_programs_times_and_files() {
    let imported = project(
        "{type: 1_gbit_switch}",
        "
  server:
    network_node_id: 0
    bandwidth_up: 8000
    host_options: {pcap_enabled: true}
    processes:
    - {path: cat, args: -- ../../../conf/a ../../../gone, start_time: 90, expected_final_state: running}
    - {path: ./tool, environment: {A: b c}, start_time: 1500 ms}
    - {path: no-such-program, start_time: 1m}
  4th.host: {network_node_id: 0, processes: []}",
    )
    .file("conf/a", "include ../../../more.conf")
    .file("more.conf", "")
    .file("unused", "")
    .file("shadow.data.template/hosts/server/key", "")
    .program("tool")
    .import();
    assert_eq!(
        (imported.plan.seed, imported.plan.stop.as_nanos()),
        (9, 121_000_000_000)
    );
    imported.assert_node(
        "server",
        r#"
        programs = ["cat", "./tool"]
        start = "1.5s"
        files = { "/conf" = "conf", "/more.conf" = "more.conf", "/out" = "shadow.data.template/hosts/server" }
        "#,
    );
    assert!(
        imported
            .service("server", 0)
            .starts_with("/.vtsim/bin/sleep 88.5\ncat -- ../../../conf/a")
    );
    assert!(
        imported
            .service("server", 1)
            .starts_with("/.vtsim/bin/env 'A=b c' tool\n")
    );
    assert!(
        imported
            .setup("server")
            .contains("s/ n4th-host$/ 4th.host n4th-host/")
    );
    let down = "reverse = {bandwidth = '1Gbit', aqm = 'codel', target = '10ms'}";
    imported.assert_links(&format!(
        "{{between = ['server', 'graph'], latency = '500µs', forward = {{bandwidth = '8000bit'}}, {down}}},
         {{between = ['n4th-host', 'graph'], latency = '500µs', forward = {{bandwidth = '1Gbit'}}, {down}}}"
    ));
    imported.assert_notes(&[
        "5: server: ../../../gone is not beside the configuration",
        "8: server: host_options.pcap_enabled is left out: run with --pcap",
        "12: server: no-such-program is not on this machine",
    ]);
}

#[test]
fn a_larger_graph_is_the_topology_and_a_fixed_address_gives_all_theirs() {
    let hosts = "
  c: {network_node_id: 0}
  b: {network_node_id: 7, ip_addr: 11.0.0.2}
  a: {network_node_id: 0}";
    let inline = format!("{{type: gml, inline: {GRAPH:?}}}");
    for (graph, file) in [
        (&*inline, "scenario.graph.gml"),
        ("{type: gml, file: {path: net.gml}}", "net.gml"),
    ] {
        let imported = project(graph, hosts).file("net.gml", GRAPH).import();
        assert_eq!(imported.toml["topology"]["file"].as_str(), Some(file));
        let links = imported.plan.network.links.iter();
        let latencies = links.map(|link| link.directions[0].as_ref().unwrap().latency);
        assert_eq!(
            Vec::from_iter(latencies),
            [2, 50, 0, 0, 0].map(Span::from_millis)
        );
        let hosts = imported.plan.hosts.iter().take(3);
        let hosts = Vec::from_iter(hosts.map(|(address, name)| format!("{name} {address}")));
        assert_eq!(hosts, ["c 11.0.0.3", "b 11.0.0.2", "a 11.0.0.1"]);
        assert_eq!(
            imported.toml["link"][0]["reverse"]["bandwidth"].as_str(),
            Some("140megabits")
        );
    }
}

#[test]
fn what_shadow_would_refuse_is_refused() {
    for (host, cause) in [
        ("{}", "a has no network_node_id"),
        (
            "{network_node_id: 3}",
            "network_node_id 3 is no node of the graph",
        ),
        (
            "{network_node_id: 0, processes: [{args: x}]}",
            "a process has no path",
        ),
        (
            "{network_node_id: 0, processes: [{path: cat, start_time: 2m}]}",
            "start_time must be before",
        ),
        (
            "{network_node_id: 0, processes: [{path: cat, start_time: soon}]}",
            "start_time \"soon\"",
        ),
        (
            "{network_node_id: 0, processes: [{path: cat, expected_final_state: {signaled: X}}]}",
            "signaled \"X\" is no signal",
        ),
    ] {
        let refusal = project("{type: 1_gbit_switch}", &format!("  a: {host}")).refusal();
        assert!(
            refusal.starts_with(&format!("shadow.yaml:4: {cause}")),
            "{refusal}"
        );
    }
}
