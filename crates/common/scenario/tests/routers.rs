//! Named interfaces, their addresses and routes, and the keys of queues.

mod common;

use common::{assert_notes, load_with};
use vtsim_plan::{Action, InterfaceId, Kernel, NetworkAction, Scenario};

/// Nodes a, b, c and r, and the switch s. Each link is `END END`, and then its keys after `;`.
fn scenario(network: &str, links: &[&str], more: &str) -> String {
    let link = |link: &&str| {
        let (ends, keys) = link.split_once(';').unwrap_or((link, ""));
        let ends: Vec<_> = ends.split(' ').collect();
        format!(
            "[[link]]\nbetween = {ends:?}\n{}\n",
            keys.replace(';', "\n")
        )
    };
    let nodes = ["a", "b", "c", "r"].map(|name| format!("[[node]]\nname = '{name}'\n"));
    let links: String = links.iter().map(link).collect();
    format!(
        "[network]\n{network}\n[[switch]]\nname = 's'\n{links}{}{more}",
        nodes.concat()
    )
}

fn routed(links: &[&str]) -> Scenario {
    load_with(&scenario("routing = 'static'", links, ""), "").unwrap()
}

fn addresses(plan: &Scenario, node: usize) -> Vec<String> {
    let interfaces = plan.nodes[node].configuration.interfaces.iter();
    interfaces
        .flat_map(|interface| &interface.addresses)
        .map(ToString::to_string)
        .collect()
}

fn ipv4_routes(plan: &Scenario, node: usize) -> Vec<String> {
    let routes = plan.nodes[node].configuration.routes.iter();
    let routes = routes.filter(|route| route.gateway.is_ipv4());
    routes
        .map(|route| format!("{} via {}", route.to, route.gateway))
        .collect()
}

#[test]
fn links_and_the_switches_that_they_reach_make_segments() {
    let plan = routed(&["a s", "r:lan s", "r:wan b:eth1", "r:wan2 b:eth0"]);
    let network = &plan.network;
    let names = |members: &Vec<InterfaceId>| {
        members
            .iter()
            .map(|&id| network.name(id.into()))
            .collect::<Vec<_>>()
    };
    let segments: Vec<_> = network.segments.iter().map(names).collect();
    assert_eq!(
        segments,
        [["a", "r:lan"], ["b:eth1", "r:wan"], ["b", "r:wan2"]]
    );
    assert_notes(&plan, &["no link reaches node c"]);
    let elsewhere = routed(&["r:x c:y", "r:y a", "r:z b", "c:z s"]);
    let same_counts = routed(&["c:p r:q; mtu = 9000", "r:r a", "r:s s", "c:t s"]);
    let [own, elsewhere, same_counts] =
        [plan, elsewhere, same_counts].map(|it| it.network.interface_table());
    assert_ne!(own, elsewhere);
    assert_eq!(elsewhere, same_counts);
}

#[test]
fn static_routing_fills_in_addresses_around_those_that_are_given() {
    let plan = routed(&[
        "a:e r:a",
        "b:e s; addresses = ['10.0.1.1/29']",
        "r:s s",
        "c:e r:c; mtu = 1000",
    ]);
    assert_eq!(addresses(&plan, 0), ["10.0.2.1/24", "2001:2:0:1::1/64"]);
    assert_eq!(addresses(&plan, 1), ["10.0.1.1/29", "2001:2:0:2::1/64"]);
    assert_eq!(addresses(&plan, 2), ["10.0.3.1/24"]);
    assert_eq!(addresses(&plan, 3)[2], "10.0.1.2/29");
    for (address, name) in [("10.0.2.1", "a"), ("198.18.0.4", "r"), ("10.0.2.2", "r-a")] {
        assert!(
            plan.hosts
                .contains(&(address.parse().unwrap(), name.into()))
        );
    }
}

#[test]
fn static_routes_take_the_least_latency_over_links_that_are_up() {
    let triangle = |keys: &str| {
        routed(&[
            "a:b b:a; latency = '5ms'",
            &format!("a:r r:a; {keys}"),
            "r:b b:r",
            "b:c c:b",
        ])
    };
    let by =
        |gateway: &str| ["10.0.4.0/24", "198.18.0.2/32"].map(|to| format!("{to} via {gateway}"));
    for (keys, gateway) in [
        ("", "10.0.2.2"),
        ("latency = '4ms'", "10.0.1.2"),
        ("up = false", "10.0.1.2"),
    ] {
        let routes = ipv4_routes(&triangle(keys), 0);
        assert!(
            by(gateway).iter().all(|route| routes.contains(route)),
            "{keys}: {routes:?}"
        );
    }
    assert_eq!(ipv4_routes(&triangle(""), 2)[0], "0.0.0.0/0 via 10.0.4.1");
    assert_eq!(
        ipv4_routes(&routed(&["a r", "r b", "c s"]), 0),
        ["198.18.0.2/32 via 198.18.0.4"]
    );
}

/// The nodes and links of [`scenario`], and then radios with a range of 100 m: 198.18.0.5 and so on.
fn with_radios(links: &[&str], radios: &[(&str, i32)]) -> Scenario {
    let radio =
        |(name, x): &(&str, i32)| format!("[[node]]\nname = '{name}'\nposition = [{x}, 0]\n");
    let more = radios.iter().map(radio).collect::<String>() + "[wireless]\nrange = 100";
    load_with(&scenario("routing = 'static'", links, &more), "").unwrap()
}

#[test]
fn stations_reach_wired_hosts_and_each_other_through_an_access_point() {
    let radios = [("ap", 0), ("west", -90), ("east", 90), ("beyond", 180)];
    let plan = with_radios(&["ap:eth1 a:eth1", "ap b"], &radios);
    let through_ap =
        |to: &[&str]| -> Vec<_> { to.iter().map(|to| format!("{to} via 198.18.0.5")).collect() };
    assert_eq!(
        ipv4_routes(&plan, 5),
        through_ap(&[
            "10.0.1.0/24",
            "198.18.0.2/32",
            "198.18.0.7/32",
            "198.18.0.8/32"
        ])
    );
    assert_eq!(
        ipv4_routes(&plan, 1),
        through_ap(&[
            "10.0.1.0/24",
            "198.18.0.6/32",
            "198.18.0.7/32",
            "198.18.0.8/32"
        ])
    );
    assert_eq!(ipv4_routes(&plan, 4), ["198.18.0.8/32 via 198.18.0.7"]);
    assert!(ipv4_routes(&plan, 0).contains(&"198.18.0.6/32 via 10.0.1.2".into()));
}

#[test]
fn routes_spare_the_air_and_lead_to_the_access_point_that_is_in_range() {
    let radios = [("ap1", 0), ("ap2", 90), ("west", -90), ("east", 180)];
    let plan = with_radios(&["a:eth1 s", "ap1:eth1 s", "ap2:eth1 s"], &radios);
    for (node, route) in [
        (0, "198.18.0.7/32 via 10.0.1.2"),
        (0, "198.18.0.8/32 via 10.0.1.3"),
        (4, "198.18.0.8/32 via 10.0.1.3"),
        (7, "10.0.1.0/24 via 198.18.0.6"),
    ] {
        let routes = ipv4_routes(&plan, node);
        assert!(routes.contains(&route.into()), "{route}: {routes:?}");
    }
}

#[test]
fn a_station_that_starts_out_of_range_has_routes_for_when_it_arrives() {
    let plan = with_radios(
        &["ap:eth1 a:eth1"],
        &[("near", 50), ("ap", 0), ("late", 900)],
    );
    assert_eq!(ipv4_routes(&plan, 6), ["10.0.1.0/24 via 198.18.0.6"]);
    assert!(ipv4_routes(&plan, 5).is_empty());
    assert!(ipv4_routes(&plan, 0).contains(&"198.18.0.7/32 via 10.0.1.2".into()));
}

#[test]
fn a_scenario_without_the_new_keys_configures_nothing() {
    let plan = load_with(&scenario("", &["a r", "r b", "c s", "r s"], ""), "").unwrap();
    assert!(plan.hosts.is_empty() && plan.network.segments.is_empty());
    assert!(
        plan.nodes
            .iter()
            .all(|node| node.configuration == Default::default())
    );
}

#[test]
fn an_event_finds_its_link_by_one_interface_or_by_two_nodes() {
    for link in [
        "'r:eth1'",
        "['r:eth1']",
        "['R:Eth1', 'a:eth1']",
        "['r', 'a']",
    ] {
        let event = format!("[[event]]\nat = '1s'\nlink = {link}\nup = false\nsilent = true");
        let plan = load_with(&scenario("", &["a:eth1 r:eth1", "r:eth2 s"], &event), "").unwrap();
        let Action::Network(NetworkAction::Link(ends, _)) = plan.events[0].action else {
            panic!()
        };
        assert_eq!(ends.map(|end| plan.network.name(end)), ["r:eth1", "a:eth1"]);
    }
}

#[test]
fn sysctls_keep_their_order_and_debian_is_no_file() {
    let keys = "kernel = 'debian'\nsysctl = { vm.swappiness = 1, 'net/ipv4/conf/Up/rp_filter' = true, 'net.ipv4.tcp_rmem' = [1, 2, 3] }";
    let plan = load_with(&scenario("", &["r:Up s"], keys), "").unwrap();
    let expected = [
        ("vm/swappiness", "1"),
        ("net/ipv4/conf/Up/rp_filter", "1"),
        ("net/ipv4/tcp_rmem", "1 2 3"),
    ];
    assert_eq!(
        plan.nodes[3].configuration.sysctls,
        expected.map(|(path, value)| (path.into(), value.into()))
    );
    assert_eq!(
        plan.images[plan.group_of(vtsim_plan::NodeId(3)).image].kernel,
        Some(Kernel::Debian)
    );
}

#[test]
fn mistakes_are_refused_with_their_cause() {
    let many: Vec<String> = (0..33).map(|number| format!("r:p{number} s")).collect();
    let many: Vec<&str> = many.iter().map(String::as_str).collect();
    let event = |keys: &str| format!("[[event]]\nat = '1s'\n{keys}");
    let two = &["a:e r:e", "a:f r:f"][..];
    for (links, more, cause) in [
        (
            &["a:e r:e", "b:e r:E"][..],
            "",
            "interface r:E is named twice",
        ),
        (
            &["g:e r:e"],
            "[[node]]\nname = 'g'\ncount = 2",
            "interface r:e is named twice",
        ),
        (
            &["a r:e", "a b"],
            "",
            "puts the eth0 of a on an Ethernet segment, and that has another link",
        ),
        (&["r:e s", "b s", "b c"], "", "the eth0 of b"),
        (&["a r; mtu = 1400", "r s"], "", "they need the same mtu"),
        (&many, "", "more than the 32 interfaces"),
        (&["rr:e s"], "", "no node \"rr\"; did you mean \"r\""),
        (&["r:../x s"], "", "must be NODE:INTERFACE"),
        (&["r:e s:e"], "", "interface of a switch"),
        (&["r:lo s"], "", "Linux keeps for itself"),
        (&["r:sixteen_letters_ s"], "", "15 characters"),
        (
            &[
                "a:e s; addresses = ['10.0.0.1/24']",
                "b:e s; addresses = ['10.0.0.1/8']",
            ],
            "",
            "10.0.0.1 is used twice on one segment, by a:e and by b:e",
        ),
        (
            &["a r:e; addresses = [[], '198.18.0.1/16']"],
            "",
            "used twice",
        ),
        (
            &["a:e s; addresses = ['10.0.0.1/24', '10.0.0.2/24']"],
            "",
            "which is 1, and has 2",
        ),
        (
            &["a:e s; addresses = ['10.0.0.1']"],
            "",
            "has no prefix length",
        ),
        (
            &["a:e s; addresses = ['fd00::1/64']; mtu = 1000"],
            "",
            "needs an mtu of 1280",
        ),
        (&["a s; mtu = 10"], "", "from 68 to 65000"),
        (&["a s; ecn = true"], "", "needs an aqm of"),
        (
            &["a s; aqm = 'red'; target = '1ms'"],
            "",
            "codel or fq_codel",
        ),
        (
            &["a s; forward = { aqm = 'red' }; reverse = { threshold = 9 }"],
            "",
            "red or step",
        ),
        (
            &["a s; ecn = true"],
            &event("node = 'a'\naction = 'crash'"),
            "needs an aqm of",
        ),
        (two, &event("link = 'r:e'\necn = true"), "needs an aqm of"),
        (
            two,
            "position = [0, 0]\n[wireless]\nrange = 9\ninterval = '1s'",
            "codel or fq_codel",
        ),
        (&["a s; aqm = 'step'; threshold = 0"], "", "more than 0"),
        (
            two,
            "sysctl = { ip_forward = 1 }",
            "unknown sysctl \"ip_forward\"",
        ),
        (two, "sysctl = { 'net/../../x' = 1 }", "unknown sysctl"),
        (
            two,
            "sysctl = { 'net.ipv4.conf.g.rp_filter' = 1 }",
            "r has no interface \"g\"",
        ),
        (
            two,
            &event("link = ['a', 'r']\nup = false"),
            "ambiguous; write",
        ),
        (
            two,
            &event("link = 'r:g'\nup = false"),
            "no interface \"r:g\"",
        ),
        (
            two,
            &event("link = 'r:e'\nmtu = 1400"),
            "cannot change during a run",
        ),
        (
            two,
            &event("link = 'r:e'\nloss = 0\nsilent = true"),
            "needs a cut",
        ),
        (
            two,
            "[[flow]]\nfrom = 'a'\nto = 'r:e'\nrate = '1Mbit'",
            "eth0 with no link",
        ),
        (
            two,
            "[[flow]]\nfrom = 'a:f'\nto = 'r:e'\nrate = '1Mbit'",
            "not on the segment",
        ),
    ] {
        let found = load_with(&scenario("", links, more), "").unwrap_err();
        assert!(found.contains(cause), "{cause:?} is not in {found:?}");
    }
}

#[test]
fn the_keys_of_a_queue_may_stand_apart_from_its_aqm() {
    let event = |keys| format!("[[event]]\nat = '1s'\nlink = ['a', 's']\n{keys}");
    for (network, link, more) in [
        (
            "aqm = 'red'",
            "a s; reverse = { threshold = 9 }",
            String::new(),
        ),
        (
            "ecn = true",
            "a s; forward = { aqm = 'codel' }",
            String::new(),
        ),
        (
            "",
            "a s; target = '1ms'",
            event("forward = { aqm = 'codel' }"),
        ),
        ("", "a s; aqm = 'step'", event("threshold = 9")),
        ("", "a s; ecn = false", String::new()),
    ] {
        let refusal = load_with(&scenario(network, &[link], &more), "").err();
        assert_eq!(refusal, None, "{link}");
    }
}
