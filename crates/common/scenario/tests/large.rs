//! Scenarios so large that work or memory for each pair of nodes would not do.

use std::net::IpAddr;

use vtsim_plan::{MAX_NODES, NodeId, Scenario};

fn parse(text: &str) -> Result<Scenario, String> {
    vtsim_scenario::parse(text, "s.toml".as_ref()).map_err(|error| error.cause)
}

#[test]
fn faults_are_drawn_for_a_mesh_of_the_most_nodes() {
    let text = format!(
        "[chaos]\nfaults = ['cut', 'partition']\n[[node]]\nname = 'n'\ncount = {MAX_NODES}"
    );
    let mut scenario = parse(&text).unwrap();
    assert_eq!(scenario.nodes[9999].name, "n10000");
    assert_eq!(NodeId(9999).ipv4().to_string(), "198.18.39.16");
    for seed in 0..5 {
        scenario.seed = seed;
        assert!(!vtsim_chaos::draw(&scenario).is_empty());
    }
}

#[test]
fn hosts_behind_routers_reach_every_name_by_a_few_routes() {
    const ROUTERS: u16 = 8;
    let mut text = format!(
        "[network]\nrouting = 'static'\n[[switch]]\nname = 'core'\n\
         [[node]]\nname = 'r'\ncount = {ROUTERS}\n[[link]]\nbetween = ['r:up', 'core']\n"
    );
    for lan in 1..=ROUTERS {
        text += &format!(
            "[[switch]]\nname = 's{lan}'\n[[node]]\nname = 'h{lan}-'\ncount = 1249\n\
             [[link]]\nbetween = ['r{lan}:lan', 's{lan}']\n[[link]]\nbetween = ['h{lan}-:e', 's{lan}']\n"
        );
    }
    let scenario = parse(&text).unwrap();
    let address_of = |name: &str| {
        let mut lines = scenario.hosts.iter();
        lines.find(|(_, other)| other == name).unwrap().0
    };
    let gateway_to = |node: usize, to: IpAddr| {
        let routes = scenario.nodes[node].configuration.routes.iter();
        let best = routes
            .filter(|it| it.to.contains(&to))
            .max_by_key(|it| it.to.prefix_len());
        best.map(|route| (route.gateway, route.to.prefix_len()))
            .unwrap()
    };
    let (last, own_router) = (MAX_NODES - 1, address_of("r8-lan"));
    assert_eq!(gateway_to(last, address_of("h1-1")), (own_router, 0));
    assert_eq!(gateway_to(0, address_of("h8-1249")).0, address_of("r8-up"));
    for router in (0..ROUTERS).map(NodeId) {
        // The route must win over that of the /16 which every eth0 is on.
        let (gateway, prefix_len) = gateway_to(last, router.ipv4().into());
        assert!(gateway == own_router && prefix_len > 16);
    }
    assert_eq!(gateway_to(last, NodeId(ROUTERS).ipv4().into()).1, 0);
    assert_eq!(scenario.nodes[last].configuration.routes.len(), 10);
}

#[test]
fn the_nodes_may_not_all_have_a_radio() {
    let radios = |count| {
        let nodes = format!("[[node]]\nname = 'n'\ncount = {count}\nposition = [0, 0]");
        parse(&format!("[wireless]\nrange = 1\n{nodes}")).err()
    };
    assert_eq!(radios(1000), None);
    assert_eq!(radios(1001).unwrap(), "over 1000 nodes have a radio");
}
