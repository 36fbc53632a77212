use vtsim_plan::{
    Action, Aqm, Capacity, Loss, NetworkAction, NodeId, QueueLimit, Scenario, Span, Vertex,
    VirtualTime,
};
use vtsim_scenario::{load, parse_link_change};

const NODES: &str = "[[node]]\nname = 'a'\n[[node]]\nname = 'b'\n";

const ZOO: &str = r#"graph [
  node [ id 0 label "Twin" Latitude 0 Longitude 0 ]
  node [ id 1 label "Twin" Latitude 0 Longitude 90 ]
  node [ id 2 label "a" ]
  edge [ source 0 target 1 LinkSpeedRaw 2.5E9 ]
  edge [ source 0 target 1 ]
  edge [ source 1 target 2 ]
]"#;

const SHADOW: &str = r#"graph [ directed 1
  node [ id 7 host_bandwidth_up "1 Mibit" host_bandwidth_down "100 Mbit" ]
  edge [ source 7 target 7 latency "10 ms" packet_loss 0.25 ]
]"#;

fn read(scenario: &str) -> Result<Scenario, String> {
    let folder = tempfile::tempdir().unwrap();
    let broken = ZOO.replace("target 2", "target 9");
    for (name, text) in [
        ("s.toml", scenario),
        ("zoo.gml", ZOO),
        ("shadow.gml", SHADOW),
        ("broken.gml", &broken),
        ("walk", "0 0 0\n0 5 6\n0 7 8"),
    ] {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    load(&folder.path().join("s.toml")).map_err(|error| {
        error
            .to_string()
            .replace(&format!("{}/", folder.path().display()), "")
    })
}

fn bits(capacity: &Capacity) -> u64 {
    let Capacity::Rate(rate) = capacity else {
        panic!("{capacity:?}")
    };
    rate.0.get()
}

#[test]
fn quantities_take_the_spellings_that_people_type() {
    let change = |word: &str| parse_link_change(&[word.into()]).map(|[forward, _]| forward);
    for (text, expected) in [
        ("10Mbps", 10e6),
        ("1 Gbit", 1e9),
        ("1Gbit/s", 1e9),
        ("1.5mbit", 1.5e6),
        ("64 kb/s", 64e3),
        ("2MB/s", 16e6),
        ("1Kibit", 1024.0),
    ] {
        assert_eq!(
            bits(
                &change(&format!("bandwidth={text}"))
                    .unwrap()
                    .capacity
                    .unwrap()
            ) as f64,
            expected,
            "{text}"
        );
    }
    for text in ["0.5%", "0.5 %", "0.005", "5e-3"] {
        assert_eq!(
            change(&format!("loss={text}")).unwrap().loss,
            Some(Loss::Independent(0.005))
        );
    }
    assert_eq!(
        change("queue=150kB").unwrap().queue,
        Some(QueueLimit::Bytes(150_000))
    );
    assert_eq!(
        change("queue=100").unwrap().queue,
        Some(QueueLimit::Frames(100))
    );
    assert_eq!(change("aqm=CoDel").unwrap().aqm, Some(Aqm::CoDel));
    for (word, cause) in [
        (
            "bandwidth=10MB",
            "could be bits or bytes; write \"10Mbit\" or \"10MB/s\"",
        ),
        ("bandwidth=10", "has no unit"),
        ("bandwidth=0bit", "must be from 1bit"),
        ("loss=5", "write \"5%\""),
        ("loss=0,5%", "comma"),
        ("loss=101%", "must be from 0"),
        ("queue=1.5", "must be whole"),
        ("latncy=1ms", "did you mean \"latency\""),
        ("latency", "KEY=VALUE"),
    ] {
        let error = change(word).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_direction_overrides_its_link_and_a_link_the_network() {
    let plan = read(&format!(
        "[network]\nlatency = '9ms'\nbandwidth = '1Mbit'\n{NODES}[[link]]\nbetween = ['a', 'b']\nbandwidth = '2Mbit'\n\
         reverse = {{ bandwidth = '3Mbit', loss = {{ p = '1%', r = 0.5 }} }}"
    ));
    let [Some(forward), Some(reverse)] = &plan.unwrap().network.links[0].directions else {
        panic!()
    };
    assert_eq!(
        [bits(&forward.capacity), bits(&reverse.capacity)],
        [2_000_000, 3_000_000]
    );
    assert_eq!(reverse.latency, Span::from_millis(9));
    assert_eq!(
        reverse.loss,
        Loss::GilbertElliott {
            to_bad: 0.01,
            to_good: 0.5,
            when_good: 0.0,
            when_bad: 1.0
        }
    );
}

#[test]
fn a_zoo_graph_keeps_twins_parallel_edges_and_distances() {
    let plan = read("[topology]\nfile = 'zoo.gml'\n[[node]]\nname = 'a'\nattach = 'a'\n[[event]]\nat = 0\nlink = ['a', 'Twin']\nup = false").unwrap();
    assert_eq!(plan.network.names, ["a", "Twin#0", "Twin#1", "a#2"]);
    let ways: Vec<_> = plan
        .network
        .links
        .iter()
        .map(|link| link.directions[1].as_ref().unwrap())
        .collect();
    // A quarter of the equator is 10,007.5 km.
    assert_eq!(
        ways.iter()
            .map(|way| way.latency.as_nanos() / 1000)
            .collect::<Vec<_>>(),
        [50_037, 50_037, 1000, 0]
    );
    assert_eq!(bits(&ways[0].capacity), 2_500_000_000);
    assert!(plan.notes[0].starts_with("1 of the 3 edges"));
    assert!(matches!(
        plan.events[0].action,
        Action::Network(NetworkAction::Link([Vertex(3), Vertex(2)], _))
    ));
}

#[test]
fn a_shadow_graph_gives_its_hosts_their_rates() {
    let links =
        read("[topology]\nfile = 'shadow.gml'\n[[node]]\nname = 'n'\ncount = 2\nattach = 7")
            .unwrap()
            .network
            .links;
    let [Some(hairpin), None] = &links[0].directions else {
        panic!()
    };
    assert_eq!(
        (hairpin.latency, hairpin.loss),
        (Span::from_millis(10), Loss::Independent(0.25))
    );
    assert_eq!(
        links[2]
            .directions
            .clone()
            .map(|way| bits(&way.unwrap().capacity)),
        [1 << 20, 100_000_000]
    );
}

#[test]
fn a_group_takes_consecutive_tracks() {
    let plan = read("[wireless]\nrange = '250 m'\nmobility = 'walk'\n[[node]]\nname = 'n'\ncount = 2\ntrack = 1").unwrap();
    assert_eq!(
        plan.network.wireless.unwrap().tracks[&NodeId(1)].position(VirtualTime::ZERO),
        Some([7.0, 8.0, 0.0])
    );
}

#[test]
fn a_height_counts_towards_the_distance() {
    for (position, is_in_range) in [("[30, 0, '40 m']", true), ("[30, 0, 41]", false)] {
        let plan = read(&format!(
            "[wireless]\nrange = 50\n[[node]]\nname = 'a'\nposition = [0, 0]\n\
             [[node]]\nname = 'b'\nposition = {position}"
        ));
        let air = plan.unwrap().network.wireless.unwrap();
        assert_eq!(
            air.reaches(NodeId(0), NodeId(1), VirtualTime::ZERO),
            is_in_range
        );
    }
}

#[test]
fn mistakes_name_their_file_line_and_cause() {
    for (rest, message) in [
        (
            "attach = 'Twin'\n[topology]\nfile = 'zoo.gml'",
            "s.toml:5: \"Twin\" is ambiguous; write \"Twin#0\" or \"Twin#1\"",
        ),
        (
            "[topology]\nfile = 'broken.gml'",
            "broken.gml:7: target: no vertex has the id 9",
        ),
        (
            "[topology]\nfile = 'none.gml'",
            "s.toml:6: none.gml: cannot read it",
        ),
        (
            "[network]\ntrace = 'walk'",
            "walk:1: \"0 0 0\" is not a whole number",
        ),
        (
            "[network]\njitter = '2ms'",
            "s.toml:6: a jitter of 2ms is more than the latency, 1ms",
        ),
        ("[[switch]]\nname = 'a'", "s.toml:6: name \"a\" is taken"),
        (
            "[[switch]]\nname = 's'",
            "s.toml:5: no [[link]] leads to this switch",
        ),
        (
            "position = [1, 2]",
            "s.toml:5: position needs a [wireless] section",
        ),
        (
            "position = [1, 2, 3, 4]\n[wireless]\nrange = 5",
            "s.toml:5: position must be [x, y] or [x, y, z]",
        ),
        (
            "track = 3\n[wireless]\nrange = 5\nmobility = 'walk'",
            "s.toml:5: the mobility file has no track 3; its tracks go from 0 to 2",
        ),
        (
            "[[flow]]\nfrom = 'a'\nto = 'b'",
            "s.toml:5: this flow has no rate",
        ),
        (
            "[[event]]\nat = '1s'\nlink = ['a', 'b']",
            "s.toml:5: this event changes nothing",
        ),
        (
            "[[event]]\nat = '1s'\npartition = [['a'], ['a', 'b']]",
            "s.toml:7: partition has a twice",
        ),
    ] {
        let error = read(&format!("{NODES}{rest}")).unwrap_err();
        assert!(error.starts_with(message), "{error}");
    }
}
