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
        "sysctl = { 'net.ipv4.ip_forward' = '1', 'net.ipv6.conf.all.forwarding' = '1' }",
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
  <mobility_configuration node="9" model="ns2script"/>
</mobility_configurations>"#,
    );
    imported.assert_links(
        "{between = ['a:eth0', 'air'], addresses = ['10.0.0.1/24'], forward = {latency = '2500us', loss = '1%'}, reverse = {latency = '2500us'}},
         {between = ['air', 'b:eth0'], addresses = ['10.0.0.2/24'], forward = {latency = '2500us'}, reverse = {latency = '2500us', loss = '1%'}}",
    );
    imported.assert_notes(&[
        "2: air: the wireless network becomes a switch",
        "5: 10.0.0.1/32 becomes 10.0.0.1/24",
        "10: air: its ns2script movement is left out",
    ]);
}
