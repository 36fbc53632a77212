//! Files as people save them give the plan that clean ones do.

use std::fs;

use vtsim_plan::Scenario;

const SCENARIO: &str = r#"# Café
[network]
latency = "500µs"
arp = true
[topology]
file = "my graph"
[wireless]
range = 250
mobility = "my walk"
[[node]]
name = "a"
attach = "Zürich"
track = 1
env = { Mode = "x" }
[[node]]
name = "b"
[[link]]
between = ["a", "b"]
trace = "my trace"
"#;
const GML: &str = "graph [\nnode [ id 0 label \"Zürich\" ]\nnode [ id 1 ]\nedge [ source 0 target 1 latency \"5 µs\" ]\n]\n";
const GRAPHML: &str = r#"<graphml>
<key id="k" for="node" attr.name="label"/>
<key id="l" for="edge" attr.name="latency"/>
<graph edgedefault="undirected">
<node id="0"><data key="k">Zürich</data></node>
<node id="1"/>
<edge source="0" target="1"><data key="l">5 µs</data></edge>
</graph>
</graphml>
"#;
const WALKS: [&str; 3] = [
    "0 0 0\n0 1 2 10 3 4\n",
    "$node_(1) set X_ 1\n$ns_ at 2 \"$node_(1) setdest 5 6 7\"\n",
    "0 nem:1 location gps 60.0,10.0,3.0\n1 nem:1 pathloss nem:2,90\n",
];
const TRACE: &str = "1\n1\n7\n";

fn load(files: [&str; 4], save: impl Fn(&str) -> Vec<u8>) -> Result<Scenario, String> {
    let folder = tempfile::TempDir::with_prefix("my folder ").unwrap();
    for (name, text) in ["my scenario", "my graph", "my walk", "my trace"]
        .into_iter()
        .zip(files)
    {
        fs::write(folder.path().join(name), save(text)).unwrap();
    }
    let plan = vtsim_scenario::load(&folder.path().join("my scenario"));
    // Their paths have the folder's random name.
    let inputs = Vec::new();
    plan.map(|plan| Scenario { inputs, ..plan })
        .map_err(|error| error.cause)
}

fn load_scenario(text: &str) -> Result<Scenario, String> {
    load([text, GML, WALKS[0], TRACE], |text| text.into())
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

fn with_comments(text: &str) -> Vec<u8> {
    let comment = if text.starts_with('<') {
        "<!-- a note -->"
    } else {
        "# a note"
    };
    format!(
        "{comment}\n{}",
        text.replace('\n', &format!(" {comment}\n"))
    )
    .into()
}

#[test]
fn every_file_reads_the_same_however_it_was_saved() {
    let ways: [fn(&str) -> Vec<u8>; 12] = [
        |text| format!("\u{feff}{text}").into(),
        |text| utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
        |text| utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        |text| utf16(text, u16::to_le_bytes),
        |text| text.chars().map(|c| u8::try_from(c).unwrap()).collect(),
        |text| text.replace('\n', "\r\n").into(),
        |text| text.replace('\n', "\r").into(),
        |text| text.replace('\n', " \t\n\n\t").into(),
        |text| text.replace(' ', "\t").replace("my\t", "my ").into(),
        |text| text.replace('µ', "μ").into(),
        |text| format!("{}\u{1a}", text.trim_end()).into(),
        with_comments,
    ];
    for (graph, walk) in [GML, GRAPHML, GML].into_iter().zip(WALKS) {
        let files = [SCENARIO, graph, walk, TRACE];
        let clean = load(files, |text| text.into()).unwrap();
        for (way, save) in ways.iter().enumerate() {
            assert_eq!(load(files, save).as_ref(), Ok(&clean), "way {way}");
        }
        let shout = |text: &str| text.to_uppercase().replace("ZÜRICH", "Zürich");
        assert_eq!(
            load([SCENARIO, &shout(graph), &shout(walk), TRACE], |text| text
                .into()),
            Ok(clean)
        );
    }
}

#[test]
fn keys_and_flags_may_have_any_letter_case_but_variables_keep_theirs() {
    let clean = load_scenario(SCENARIO).unwrap();
    assert!(clean.nodes[0].env.contains_key("Mode"));
    for (word, variant) in [
        ("[network]\nlatency", "[Network]\nLATENCY"),
        ("[[node]]\nname = \"b\"", "[[Node]]\nName = \"b\""),
        ("true", "True"),
        (" = ", "\u{a0}=\u{a0}"),
        ("[\"a\", \"b\"]", "[\"A\", \"B\"]"),
        ("env", "Env"),
    ] {
        assert_eq!(
            load_scenario(&SCENARIO.replace(word, variant)).as_ref(),
            Ok(&clean),
            "{variant}"
        );
    }
}

#[test]
fn what_is_ambiguous_is_refused_with_its_cause() {
    for (word, variant, cause) in [
        (
            "arp = true",
            "arp = true\nArp = false",
            "\"arp\" is there twice",
        ),
        ("arp = true", "bandwidth = '10MB'", "could be bits or bytes"),
        ("arp = true", "loss = 0,5", "write decimals with a point"),
        ("arp = true", "aqm = 'codle'", "did you mean \"codel\""),
        ("250", "'2,5 m'", "write decimals with a point"),
        ("\"500µs\"", "“500µs”", "write straight quotes"),
        ("\"Zürich\"", "\"Zurich\"", "did you mean \"Zürich\""),
        ("# Café", "#\t\0", "NUL"),
    ] {
        let error = load_scenario(&SCENARIO.replace(word, variant)).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}
