//! Graphs as other tools write them.

mod common;

use common::{assert_notes, load_with};
use vtsim_plan::{LinkSettings, Loss, Scenario, Span};

const DEFAULT_LATENCY: &str = "neither a latency nor coordinates";
const YED_KEY: &str = r#"<key id="g" for="node" yfiles.type="nodegraphics"/>"#;

/// With one node, on the vertex whose id is 0.
fn try_read(graph: &str) -> Result<Scenario, String> {
    load_with(
        "[topology]\nfile = 'data'\n[[node]]\nname = 'host'\nattach = '0'",
        graph,
    )
}

fn read(graph: &str) -> Scenario {
    try_read(graph).unwrap()
}

/// Two vertices and an edge, each with these attributes.
fn pair(first: &str, second: &str, edge: &str) -> String {
    format!(
        "graph [ node [ id 0 {first} ] node [ id 1 {second} ] edge [ source 0 target 1 {edge} ] ]"
    )
}

fn graphml(keys: &str, direction: &str, items: &str) -> String {
    format!(r#"<graphml>{keys}<graph edgedefault="{direction}">{items}</graph></graphml>"#)
}

fn first_link(plan: &Scenario) -> &LinkSettings {
    plan.network.links[0].directions[0].as_ref().unwrap()
}

fn bits(settings: &LinkSettings) -> Option<u64> {
    settings.rate().map(|rate| rate.0.get())
}

fn two_way(plan: &Scenario) -> Vec<bool> {
    let links = plan.network.links.iter().filter(|link| !link.is_attachment);
    links.map(|link| link.directions[1].is_some()).collect()
}

#[test]
fn a_latency_with_a_unit_is_used() {
    for (edge, nanos) in [
        (r#"delay "5ms""#, 5_000_000),
        (r#"latency "None" Link_Delay "2 us""#, 2000),
        (r#"latency "1e-05s""#, 10_000),
        (r#"latency "0.30000000000000004ms""#, 300_000),
        ("delay 9 latency_ms 2.5", 2_500_000),
        ("latencyms 1.E-03", 1000),
        (r#"Latency(ms) "7.0""#, 7_000_000),
        ("delay 0", 0),
        (r#"length "80 km""#, 400_000),
        ("distance_m 1000 weight 3", 5000),
    ] {
        let plan = read(&pair("", "", edge));
        assert_eq!(first_link(&plan).latency.as_nanos(), nanos, "{edge}");
        assert_notes(&plan, &[]);
    }
}

#[test]
fn a_rate_or_a_loss_with_a_unit_is_used() {
    for (edge, rate, loss) in [
        (r#"bw "10Mbit" loss "1%""#, Some(10_000_000), 0.01),
        (
            "capacity_gbps 2.5 loss_percent 50",
            Some(2_500_000_000),
            0.5,
        ),
        ("bandwidth_MBps 1 packetloss 0.25", Some(8_000_000), 0.25),
        ("Speed(kbit/s) 64 loss 0", Some(64_000), 0.0),
        (
            r#"LinkSpeed "1" LinkSpeedUnits "G" LinkSpeedRaw 1e9"#,
            Some(1_000_000_000),
            0.0,
        ),
        ("LinkSpeedRaw Inf packet_loss NaN", None, 0.0),
        ("capacity +INF weight 1.0", None, 0.0),
    ] {
        let plan = read(&pair("", "", edge));
        let link = first_link(&plan);
        assert_eq!(
            (bits(link), link.loss),
            (rate, Loss::Independent(loss)),
            "{edge}"
        );
        assert_notes(&plan, &[DEFAULT_LATENCY]);
    }
}

#[test]
fn what_is_unclear_is_ignored_with_a_note() {
    for (vertex, edge, note) in [
        (
            "",
            "delay 5",
            r#"data: delay is ignored on line 1, because "5" has no unit; for a one-way latency, write latency "5ms""#,
        ),
        ("", "bw 10", "write bandwidth \"10Mbit\""),
        ("", r#"bandwidth "10MB""#, "could be bits or bytes"),
        ("", "loss 0.5", "write loss \"1%\""),
        ("", "packetloss 5", "is over 1"),
        ("", "dist 100", "write distance \"100km\""),
        ("", r#"rtt "10ms""#, "rtt is ignored"),
        ("", "weight 3", "weight is ignored"),
        ("", "lat 3", "lat is ignored"),
        ("", r#"bandwidth_up "1Mbit""#, "is on an edge"),
        ("", r#"label "10 ms""#, "only a caption"),
        ("", r#"LabelGraphics [ text "1Gbps" ]"#, "only a caption"),
        (r#"delay "3ms""#, "", "is on a vertex"),
    ] {
        let plan = read(&pair(vertex, "", edge));
        assert_eq!(*first_link(&plan), LinkSettings::default(), "{edge}");
        assert_notes(&plan, &[DEFAULT_LATENCY, note]);
    }
}

#[test]
fn attributes_at_odds_get_a_note() {
    let plan = read(&pair("", "", r#"delay "9ms" latency "2ms" jitter "3ms""#));
    assert_eq!(first_link(&plan).latency, Span::from_millis(2));
    assert_notes(&plan, &["more jitter than latency", "\"9ms\" differs"]);
}

#[test]
fn places_give_a_latency() {
    // A degree of the equator is 111.195 km.
    for (second, edge, micros, notes) in [
        ("lat 0 lon 1", "", 555, &[][..]),
        ("lat 0 lng 1", "dist 112", 560, &[]),
        ("lat 0 lon 1", "dist 111195", 555, &["dist is ignored"]),
        ("lat 300 lon 400", "dist 500", 2500, &[]),
        (
            "lat 300 lon 400",
            "",
            1000,
            &[DEFAULT_LATENCY, "are not degrees"],
        ),
        // That is the great circle, if pixels are taken for degrees.
        (
            "lat 300 lon 360",
            "dist 6671.7",
            1000,
            &[DEFAULT_LATENCY, "are not degrees", "dist is ignored"],
        ),
        ("lat NAN lon NAN", "", 1000, &[DEFAULT_LATENCY]),
        ("Latitude NaN Longitude -INF", "", 1000, &[DEFAULT_LATENCY]),
    ] {
        let plan = read(&pair("lat 0 lon 0", second, edge));
        assert_eq!(
            first_link(&plan).latency.as_nanos() / 1000,
            micros,
            "{second} {edge}"
        );
        assert_notes(&plan, notes);
    }
}

#[test]
fn shadow_1_has_units_of_its_own() {
    let keys = [
        "latency",
        "jitter",
        "packetloss",
        "bandwidthup",
        "bandwidthdown",
    ]
    .map(|name| format!(r#"<key id="{name}" attr.name="{name}"/>"#));
    let items = r#"<node id="0"><data key="bandwidthup">1</data><data key="bandwidthdown">100</data>
        <data key="packetloss">0.5</data></node>
        <edge source="0" target="0"><data key="latency">12.5</data><data key="jitter">2.0</data>
        <data key="packetloss">0.125</data></edge>"#;
    let plan = read(&graphml(&keys.concat(), "undirected", items));
    let link = first_link(&plan);
    assert_eq!(
        (link.latency, link.jitter, link.loss),
        (
            Span::from_micros(12_500),
            Span::from_millis(2),
            Loss::Independent(0.125)
        )
    );
    let attachment = plan.network.links[1].directions.iter().flatten();
    assert_eq!(
        attachment
            .map(|way| (bits(way), way.loss))
            .collect::<Vec<_>>(),
        [8192, 819_200].map(|rate| (Some(rate), Loss::Independent(0.5)))
    );
    assert_notes(&plan, &["Shadow 1.x"]);

    // Without Shadow's other attributes, nothing tells the unit.
    let error = try_read(&graphml(&keys[0], "undirected", items)).unwrap_err();
    assert!(error.contains("\"12.5\" has no unit"), "{error}");
}

#[test]
fn a_default_applies_where_an_edge_has_no_value() {
    let key = r#"<key id="d" for="edge" attr.name="delay"><default>7ms</default></key>"#;
    let items = r#"<node id="0"/><node id="1"/><edge source="0" target="1"/>
        <edge source="0" target="1"><data key="d">3ms</data></edge>"#;
    let plan = read(&graphml(key, "undirected", items));
    let latency = |link: usize| {
        plan.network.links[link].directions[0]
            .as_ref()
            .unwrap()
            .latency
    };
    assert_eq!([0, 1].map(latency), [7, 3].map(Span::from_millis));
    assert_notes(&plan, &[]);
}

#[test]
fn an_edge_overrides_the_direction_of_its_graph() {
    let items = r#"<node id="0"/><node id="1"/><edge source="0" target="1"/>
        <edge source="0" target="1" directed="false"/><edge source="0" target="1" directed="true"/>"#;
    assert_eq!(
        two_way(&read(&graphml("", "directed", items))),
        [false, true, false]
    );
    assert_eq!(
        two_way(&read(&graphml("", "undirected", items))),
        [true, true, false]
    );
    assert_eq!(two_way(&read(&pair("", "", "directed 1"))), [false]);
}

#[test]
fn a_yed_edge_is_two_way_unless_it_is_meant_otherwise() {
    let items = r#"<node id="0"/><node id="1"/><node id="2"/><node id="3"/>
        <edge source="0" target="1"/>
        <edge source="1" target="2"/><edge source="2" target="1"/>
        <edge source="2" target="3" directed="true"/>"#;
    let plan = read(&graphml(YED_KEY, "directed", items));
    assert_eq!(two_way(&plan), [true, false, false, false]);
    assert_notes(
        &plan,
        &[DEFAULT_LATENCY, "1 of the 4 edges are taken as two-way"],
    );

    let gml = pair("", r#"LabelGraphics [ text "Bern" ]"#, "")
        .replace("graph [", "Creator \"yFiles\" graph [ directed 1");
    let plan = read(&gml);
    assert_eq!(two_way(&plan), [true]);
    assert_eq!(plan.network.names, ["host", "0", "Bern"]);
}

#[test]
fn yed_labels_and_groups_are_read() {
    let items = r#"<node id="0">
          <graph edgedefault="directed">
            <node id="0::0"><data key="g"><y:ShapeNode><y:NodeLabel hasText="false"/>
              <y:NodeLabel>R&amp;D
                lab<y:LabelModel> </y:LabelModel></y:NodeLabel></y:ShapeNode></data></node>
            <node id="0::1"><data key="g"><x:List><y:Label Text="Gen&#232;ve"/></x:List></data></node>
            <edge source="0::0" target="0::1"/>
          </graph>
          <data key="g"><y:GroupNode><y:NodeLabel>Site</y:NodeLabel></y:GroupNode></data>
        </node>"#;
    let plan = read(&graphml(YED_KEY, "directed", items));
    assert_eq!(plan.network.names, ["host", "Site", "R&D lab", "Genève"]);
    assert_eq!(two_way(&plan), [true]);
}

#[test]
fn a_name_stands_in_for_a_label_but_never_hides_an_id() {
    for (first, second, names, note) in [
        (r#"name "Łódź""#, r#"name "None""#, ["Łódź", "1"], None),
        (r#"name "x" label "y""#, r#"name "1""#, ["y", "1"], None),
        (
            r#"name "1""#,
            r#"name "2""#,
            ["0", "2"],
            Some(r#"named "1", write its id, "0""#),
        ),
    ] {
        let plan = read(&pair(first, second, "delay_ms 1"));
        assert_eq!(plan.network.names[1..], names);
        assert_notes(&plan, note.as_slice());
    }
}

#[test]
fn skipped_parts_of_graphml_get_a_note() {
    let plan =
        read(r#"<graphml><graph><node id="0"/><hyperedge/><hyperedge/></graph><graph/></graphml>"#);
    assert_notes(&plan, &["hyperedges", "only the first of its graphs"]);
}

#[test]
fn another_format_is_refused_with_those_that_are_read() {
    for text in [
        r#"<gexf><graph><nodes><node id="0"/></nodes></graph></gexf>"#,
        "/* a ring */\ngraph {\n 0 [label=a];\n 0 -- 1 }",
        "strict digraph G { a -> b }",
        r#"{"nodes": [{"id": 0}], "links": []}"#,
        "*Vertices 2\n*Edges\n1 2",
        "<shadow><topology><![CDATA[<graphml/>]]></topology></shadow>",
        "general:\n  stop_time: 1\nnetwork:\n  graph:",
        "0 1\n1 2",
    ] {
        let error = try_read(text).unwrap_err();
        assert!(error.contains("must be GML or GraphML"), "{error}");
    }
}
