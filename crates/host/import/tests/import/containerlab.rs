//! What each part of a containerlab topology becomes.

use crate::project::Project;

#[test]
fn a_linux_node_inherits_from_its_group_its_kind_and_the_defaults() {
    let imported = Project::new(
        "lab.yml",
        "
name: lab
prefix: ''
topology:
  defaults: {kind: linux, image: default, env: {A: default, B: default}}
  kinds:
    linux: {image: 'kind:${TAG:=3}', exec: [ip link set eth1 up], binds: ['__clabNodeName__.conf:/conf']}
  groups:
    routers: {env: {B: group}, memory: 512MB, cmd: sleep 9, labels: {my.role: edge}}
  nodes:
    r:
      group: routers
      entrypoint: /bin/env
      startup-delay: 3
      sysctls: {net.ipv4.ip_forward: 0}
      exec: [\"sh -c 'echo $LATER __clabLabName__'\", ip route]
      ports: ['80:80']
    h:
",
    )
    .file("r.conf", "")
    .import();
    imported.assert_node(
        "r",
        r#"
        image = "docker://kind:3"
        env = { A = "default", B = "group" }
        memory = "512MiB"
        start = "3s"
        files = { "/conf" = "r.conf" }
        sysctl = { "net.ipv4.ip_forward" = "0", "net.ipv6.conf.all.disable_ipv6" = "0" }
        "#,
    );
    assert_eq!(
        imported.service("r", 0),
        "exec vt-container /bin/env sleep 9"
    );
    assert!(
        imported
            .setup("r")
            .contains("\nip link set eth1 up || warn_of ")
    );
    let later = imported
        .service("r", 1)
        .lines()
        .filter_map(|line| line.strip_prefix("vt-exec --root ")?.split(" ||").next());
    assert_eq!(
        Vec::from_iter(later),
        ["sh -c 'echo $LATER clab-lab'", "ip route"]
    );
    assert_eq!(
        imported.node("h")["sysctl"]["net.ipv4.ip_forward"].as_str(),
        Some("1")
    );
    let labels = ["CLAB_NODE_GROUP", "CLAB_NODE_LONGNAME", "MY_ROLE"];
    let labels = labels.map(|name| &imported.env("r")[&format!("CLAB_LABEL_{name}")]);
    assert_eq!(labels, ["routers", "r", "edge"]);
    imported.assert_notes(&[
        "7: h: the mount of h.conf at /conf is left out",
        "17: r: ports is left out",
    ]);
}

#[test]
fn links_bridges_and_the_management_network_are_wired() {
    let imported = Project::new(
        "lab.yml",
        "
name: lab
topology:
  nodes:
    a: {kind: linux, image: a, mgmt-ipv4: 172.20.20.2}
    b: {kind: linux, image: a, network-mode: none}
    r: {kind: nokia_srlinux, image: srl}
    br: {kind: bridge}
  links:
    - endpoints: [a:eth1, 'r:ethernet-1/1']
      ipv4: [10.0.0.1/31, 10.0.0.0/31]
    - type: veth
      mtu: 1400
      endpoints: [{node: b, interface: eth0, mac: '02:00:00:00:00:01'}, {node: br, interface: p1}]
    - endpoints: [host:out, a:eth2]
",
    )
    .import();
    imported.assert_links(
        "{between = ['a:eth1', 'r:ethernet-1-1'], addresses = ['10.0.0.1/31', '10.0.0.0/31'], mtu = 9500},
         {between = ['b:eth0', 'br'], mtu = 1400},
         {between = ['a:eth2', 'a-eth2-end'], mtu = 9500},
         {between = ['a:eth0', 'mgmt-net'], addresses = ['172.20.20.2/24']},
         {between = ['r:eth0', 'mgmt-net'], addresses = ['172.20.20.3/24']}",
    );
    assert!(imported.setup("a").contains("& clab-lab-\\1"));
    assert_eq!(
        ["a", "b"].map(|it| &imported.env(it)["CLAB_INTFS"]),
        ["2", "1"]
    );
    assert_eq!(imported.node("r").get("image"), None);
    imported.assert_notes(&[
        "7: r: image is left out",
        "7: r: its kind is nokia_srlinux",
        "10: r: the interface ethernet-1/1 is called ethernet-1-1",
        "14: the endpoint's mac is left out",
        "15: a:eth2 leads nowhere",
    ]);
}
