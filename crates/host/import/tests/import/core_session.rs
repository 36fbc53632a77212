//! What each part of a CORE session becomes.

use crate::project::{Imported, Project};

fn import(parts: &str) -> Imported {
    Project::new(
        "session",
        format!("<?xml version='1.0'?><scenario>{parts}</scenario>"),
    )
    .import()
}

#[test]
fn links_keep_their_addresses_and_effects_in_each_direction() {
    let imported = import(
        r#"
<networks><network id="9" name="lan" type="HUB"/></networks>
<devices><device id="1" name="a"/><device id="2" name="b &amp; c"/></devices>
<links>
  <link node1="1" node2="2">
    <iface1 id="0" name="eth0" ip4="10.0.0.1" ip4_mask="24" ip6="fd00::1" ip6_mask="64"/>
    <iface2 id="0" ip4="10.0.0.2" ip4_mask="24"/>
    <options delay="25000" jitter="1500" bandwidth="54000000" loss="0.5" dup="2" buffer="50" unidirectional="1"/>
  </link>
  <link node1="2" node2="1"><iface1 id="0"/><iface2 id="0"/><options delay="7" unidirectional="1"/></link>
  <link node_one="9" node_two="2">
    <interface_two id="1" name="eth1" mac="02:00:00:00:00:01"/>
    <options delay="1000000" jitter="2000000" per="10" bandwidth="0" burst="5" mer="0"/>
  </link>
</links>"#,
    );
    imported.assert_links(
        "{between = ['a:eth0', 'b---c:eth0'], addresses = [['10.0.0.1/24', 'fd00::1/64'], '10.0.0.2/24'], forward = {latency = '25ms', jitter = '1500us', bandwidth = '54Mbit', loss = '0.5%', duplicate = '2%', queue = 50}, reverse = {latency = '7us'}},
         {between = ['lan', 'b---c:eth1'], latency = '1s', jitter = '1s', loss = '10%'}",
    );
    imported.assert_notes(&[
        "2: lan: the hub becomes a switch",
        "11: the jitter of 2000000 us becomes 1000000 us",
        "12: the interfaces' MAC addresses are left out",
        "13: the link's burst is left out",
    ]);
}

#[test]
fn services_are_carried_over_or_named() {
    let session = r#"
<devices>
  <device id="1" name="r" type="router"/>
  <device id="2" name="pc"><services><service name="DefaultRoute"/><service name="SSH"/><service name="UserDefined"/></services></device>
</devices>
<links><link node1="1" node2="2"><iface1 id="0" ip4="10.0.0.1" ip4_mask="24"/><iface2 id="0" ip4="10.0.0.20" ip4_mask="24"/></link></links>
<service_configurations><service name="UserDefined" node="2">
  <startups><startup>bash go.sh</startup></startups><files><file name="go.sh">a &gt; b</file></files>
</service></service_configurations>
<session_hooks><hook name="x.sh" state="4">date</hook></session_hooks>
<default_services><node type="router"><service name="IPForward"/></node></default_services>"#;
    let imported = import(session);
    imported.assert_node(
        "r",
        "sysctl = { 'net.ipv4.ip_forward' = '1', 'net.ipv6.conf.all.forwarding' = '1', 'net.ipv4.conf.all.send_redirects' = '0', 'net.ipv4.conf.eth0.send_redirects' = '0' }",
    );
    assert_eq!(
        imported.setup("pc"),
        "/.vtsim/bin/ip route add default via 10.0.0.1\nprintf %s 'a > b' >go.sh\n"
    );
    assert!(
        imported
            .service("pc", 0)
            .contains("\n/bin/sh -c 'sh go.sh' ||")
    );
    imported.assert_notes(&[
        "4: pc: the service SSH is left out",
        "7: pc: UserDefined runs with BusyBox's sh",
        "10: <session_hooks> is left out",
    ]);
    assert_eq!(imported.toml["network"].get("routing"), None);

    let routed = import(&session.replace("IPForward", "OSPFv2"));
    assert_eq!(routed.toml["network"]["routing"].as_str(), Some("static"));
    assert!(routed.notes[3].starts_with("11: r: OSPFv2 is left out: static routes"));
}

#[test]
fn a_wireless_network_is_a_switch_with_the_same_delay_and_loss_from_end_to_end() {
    let imported = import(
        r#"
<networks><network id="9" name="air" model="basic_range" type="WIRELESS_LAN"/></networks>
<devices><device id="1" name="a"/><device id="2" name="b"/></devices>
<links>
  <link node1="1" node2="9"><iface1 id="0" ip4="10.0.0.1" ip4_mask="32"/></link>
  <link node1="9" node2="2"><iface2 id="0" ip4="10.0.0.2" ip4_mask="24"/></link>
</links>
<mobility_configurations>
  <mobility_configuration node="9" model="basic_range"><configuration name="delay" value="5000"/><configuration name="error" value="1"/></mobility_configuration>
  <mobility_configuration node="9" model="ns2script"><configuration name="file" value="gone.scen"/></mobility_configuration>
</mobility_configurations>"#,
    );
    imported.assert_links(
        "{between = ['a:eth0', 'air'], addresses = ['10.0.0.1/24'], forward = {latency = '2500us', bandwidth = '54Mbit', loss = '1%', queue = 45}, reverse = {latency = '2500us', bandwidth = '54Mbit', queue = 45}},
         {between = ['air', 'b:eth0'], addresses = ['10.0.0.2/24'], forward = {latency = '2500us', bandwidth = '54Mbit', queue = 45}, reverse = {latency = '2500us', bandwidth = '54Mbit', loss = '1%', queue = 45}}",
    );
    imported.assert_notes(&[
        "2: air: the wireless network becomes a switch",
        "5: 10.0.0.1/32 becomes 10.0.0.1/24",
        "10: air: the movement is left out: put gone.scen beside",
    ]);
}

#[test]
fn a_link_with_no_buffer_has_cores_queue_and_a_template_is_a_script() {
    let session = |template: &str| {
        import(&format!(
            r#"
<devices><device id="1" name="a"><services><service name="StaticRoute"/></services></device><device id="2" name="b"/></devices>
<links>
  <link node1="1" node2="2"><iface1 id="0"/><iface2 id="0"/><options delay="20000" bandwidth="1000000" buffer="0"/></link>
  <link node1="1" node2="2"><iface1 id="1"/><iface2 id="1"/><options delay="1" bandwidth="1000"/></link>
  <link node1="1" node2="2"><iface1 id="2"/><iface2 id="2"/><options bandwidth="1000"/></link>
</links>
<service_configurations><service name="StaticRoute" node="1">
  <templates><template name="staticroute.sh"><![CDATA[{template}]]></template></templates>
</service></service_configurations>"#
        ))
    };
    let imported = session("ip route add a");
    let links = imported.toml["link"].as_array().unwrap().iter();
    let queues = links.map(|link| link.get("queue")?.as_integer());
    assert_eq!(Vec::from_iter(queues), [Some(4), Some(2), None]);
    assert_eq!(
        imported.setup("a"),
        "printf %s 'ip route add a' >staticroute.sh"
    );
    assert!(imported.service("a", 0).contains("'sh staticroute.sh'"));
    session("ip route add ${dest}")
        .assert_notes(&["8: a: the configuration of StaticRoute is left out"]);
}

#[test]
fn radios_that_are_out_of_range_or_move_share_a_channel() {
    let session = |far: u32, script: &str| {
        let text = format!(
            r#"<scenario>
<networks><network id="9" name="air" type="WIRELESS_LAN"/></networks>
<devices><device id="1" name="a"><position x="0" y="0"/></device><device id="2" name="b"><position x="{far}" y="1.5"/></device></devices>
<links>
  <link node1="1" node2="9"><iface1 id="0" ip4="10.0.0.1" ip4_mask="24"/></link>
  <link node1="9" node2="2"><iface2 id="0" ip4="10.0.0.2" ip4_mask="24"/></link>
</links>
<mobility_configurations><mobility_configuration node="9" model="ns2script">
  <configuration name="file" value="{script}"/><configuration name="map" value="0:2"/>
</mobility_configuration></mobility_configurations></scenario>"#
        );
        let project = Project::new("session", text);
        project.file("walk.scen", "$node_(0) set X_ 5").import()
    };
    assert_eq!(session(270, "").toml.get("wireless"), None);
    let apart = session(280, "");
    let defaults = "range = 275\nlatency = '5ms'\nbandwidth = '54Mbit'\nqueue = 45";
    assert_eq!(
        apart.toml["wireless"].as_table(),
        Some(&defaults.parse().unwrap())
    );
    apart.assert_node(
        "b",
        "position = [280.0, 1.5]\nsetup = '/.vtsim/bin/ip address add 10.0.0.2/24 dev eth0'",
    );
    assert_eq!(apart.toml.get("link").or(apart.toml.get("switch")), None);
    let moving = session(1, "/elsewhere/walk.scen");
    moving.assert_node("a", "position = [0.0, 0.0]");
    moving.assert_node("b", "track = 0");
}
