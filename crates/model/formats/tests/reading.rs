use std::io::Write;

use vtsim_formats::{Flaw, Graph, read_graph_file, read_movement, read_text, read_trace};
use vtsim_plan::{Span, VirtualTime};

const GML: &str = r#"Creator "x" # a comment
graph [ directed 1
  node [ id 0 label "A &amp; B [1]" graphics [ label "no" ] Latitude -1.5 ]
  NODE [ id 1 Label "C" ]
  edge [ source 0 target 1 latency "10 ms" ]
]"#;

const GRAPHML: &str = r#"
<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key id="label" for="node" attr.name="Latitude"/>
  <key id="d1" for="node" attr.name="label"><default>C</default></key>
  <key id="d2" for="edge" attr.name="latency"/>
  <graph edgedefault="directed">
    <node id="0"><data key="d1">A &amp; B [1]</data><data key="label">-1.5</data></node>
    <node id="1"/>
    <edge source="0" target="1"><data key="d2">10 ms</data></edge>
  </graph>
</graphml>"#;

const NS2: &str = r#"$ns_ at 4.0 "$node_(6) setdest 30.0 100.0 10.0"
$ns_ at 1.0 "$node_(6) setdest 100.0 0.0 10.0"
$god_ set-dist 0 1 2
$node_(6) set X_ 0.0
$node_(6) set Y_ 0.0
$node_(6) set Z_ 9.0
"#;

const EEL: &str = "# dB\n0.0  nem:1 pathloss nem:2,90 nem:3, 100 ,120 # far\n5 nem:2 pathloss nem:1,95
0 nem:1 location gps 60.0,10.0,3.0,msl\n2 nem:1 location gps 60.001,10.002,3.0,msl\n2 nem:1 velocity 0,0,1";

fn second(seconds: u64) -> VirtualTime {
    VirtualTime::ZERO + Span::from_secs(seconds)
}

#[test]
fn both_graph_formats_say_the_same() {
    for text in [GML, GRAPHML] {
        let Graph {
            is_directed,
            vertices,
            edges,
        } = read_graph_file(text, |_| false).unwrap().graph;
        let vertices: Vec<_> = vertices
            .iter()
            .map(|item| ["id", "label", "latitude"].map(|name| item.get(name)))
            .collect();
        assert_eq!(
            vertices,
            [
                [Some("0"), Some("A & B [1]"), Some("-1.5")],
                [Some("1"), Some("C"), None]
            ]
        );
        assert_eq!(
            ["source", "target", "latency"].map(|name| edges[0].get(name).unwrap()),
            ["0", "1", "10 ms"]
        );
        assert!(is_directed && edges.len() == 1);
    }
}

#[test]
fn a_later_setdest_cuts_a_move_short() {
    let track = &read_movement(NS2).unwrap().tracks[&6];
    let places = [0, 2, 4, 9, 99].map(|at| track.position(second(at)).unwrap());
    assert_eq!(
        places,
        [
            [0.0, 0.0, 9.0],
            [10.0, 0.0, 9.0],
            [30.0, 0.0, 9.0],
            [30.0, 50.0, 9.0],
            [30.0, 100.0, 9.0]
        ]
    );
}

#[test]
fn a_setdest_with_a_height_climbs_at_its_speed_along_the_slope() {
    let text = "$node_(0) set Z_ 10\n$ns_ at 1 \"$node_(0) setdest 30 0 50 5\"";
    let track = &read_movement(text).unwrap().tracks[&0];
    assert_eq!(
        [1, 6, 11].map(|at| track.position(second(at)).unwrap()),
        [[0.0, 0.0, 10.0], [15.0, 0.0, 30.0], [30.0, 0.0, 50.0]]
    );
}

#[test]
fn bonnmotion_lists_arrivals() {
    for (text, top) in [
        ("0 1 1\n2 0 0 4 10 20\n", 0.0),
        ("#3D\n0 1 1 7\n\n2.0\t0 0 0 4 10 20 8", 8.0),
    ] {
        let tracks = read_movement(text).unwrap().tracks;
        assert_eq!(
            [0, 3, 9].map(|at| tracks[&1].position(second(at)).unwrap()),
            [[0.0, 0.0, 0.0], [5.0, 10.0, top / 2.0], [10.0, 20.0, top]]
        );
    }
}

#[test]
fn eel_gives_losses_both_ways_and_jumps() {
    let movement = read_movement(EEL).unwrap();
    assert_eq!(
        movement.path_loss[&(1, 2)],
        [(second(0), 90.0), (second(5), 95.0)]
    );
    assert_eq!(
        [(1, 3), (3, 1)].map(|pair| movement.path_loss[&pair][0].1),
        [100.0, 120.0]
    );
    let places = [1, 2].map(|at| {
        movement.tracks[&1]
            .position(second(at))
            .unwrap()
            .map(f64::round)
    });
    assert_eq!(places, [[0.0, 0.0, 3.0], [111.0, 111.0, 3.0]]);
    assert_eq!(movement.tracks[&3].position(second(1)), None);
}

#[test]
fn eel_events_that_are_skipped_and_matter_get_a_note() {
    let harmless = format!("{EEL}\n3 nem:1 orientation 0,0,9\n3 nem:1 fadingselection nem:2,none");
    let plain = read_movement(&harmless).unwrap();
    assert_eq!(plain, read_movement(EEL).unwrap());
    assert!(plain.notes.is_empty());

    let others = "0 nem:1 CommEffect nem:2,0.1,0,5,0,0,0\n1 nem:1 commeffect nem:2,0,0,0,0,0,0
1 nem:1 fadingselection nem:2,nakagami\n1 nem:2 antennaprofile 1,0,0\n1 nem:1 pathlossex nem:2,2400000000:90";
    let mixed = read_movement(&format!("{others}\n{EEL}")).unwrap();
    assert_eq!(
        (mixed.tracks, mixed.path_loss),
        (plain.tracks, plain.path_loss)
    );
    assert!(mixed.notes[0].starts_with(
        "5 of its events (commeffect from line 1, fadingselection from line 3, \
         antennaprofile from line 4, pathlossex from line 5) had to be skipped"
    ));

    let cause = read_movement(others).unwrap_err().cause;
    assert!(
        cause.contains("no pathloss or location") && cause.contains("commeffect"),
        "{cause}"
    );
}

#[test]
fn compression_is_told_by_content() {
    let text = "1\r\n1\r\n\r\n 7 \r\n";
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    let mut bzip2 = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    gzip.write_all(text.as_bytes()).unwrap();
    bzip2.write_all(text.as_bytes()).unwrap();
    let mut xz = liblzma::write::XzEncoder::new(Vec::new(), 1);
    xz.write_all(text.as_bytes()).unwrap();
    for bytes in [
        gzip.finish().unwrap(),
        bzip2.finish().unwrap(),
        xz.finish().unwrap(),
    ] {
        assert_eq!(
            read_trace(&read_text(Ok(&bytes[..]), 1).unwrap()),
            Ok(vec![1, 1, 7])
        );
        assert!(
            read_text(Ok(&bytes[..bytes.len() - 9]), 1).is_err(),
            "a cut-off file was taken as whole"
        );
    }
}

#[test]
fn a_broken_line_is_named() {
    let graph = |text: &str| read_graph_file(text, |_| false).unwrap_err();
    let movement = |text: &str| read_movement(text).unwrap_err();
    for (Flaw { line, cause }, expected_line, expected_cause) in [
        (
            graph("graph [\nnode [ id 0\nnode [ id 1 ] ]"),
            2,
            "never closed",
        ),
        (
            graph("graph [\nnode [ id 0\nlabel \"x ] ]"),
            3,
            "quote is never closed",
        ),
        (graph("graph [\nnode [ id ]\n]"), 2, "id has no value"),
        (
            graph("\n<graphml>\n<graph></graphml>"),
            3,
            "not well-formed",
        ),
        (graph(&"<a>".repeat(100_000)), 1, "nested"),
        (graph("hello world"), 1, "must be GML or GraphML"),
        (read_trace("5\n\n4").unwrap_err(), 3, "must not go back"),
        (read_trace("1\n2.5").unwrap_err(), 2, "whole number"),
        (
            read_trace("0.0\t1.5").unwrap_err(),
            1,
            "a Mahimahi trace is wanted",
        ),
        (
            read_trace("# none").unwrap_err(),
            1,
            "a Mahimahi trace is wanted",
        ),
        (movement("0 nem:1 nem:2,90"), 1, "cannot use this"),
        (read_trace("0\n0").unwrap_err(), 2, "must end after 0"),
        (
            movement("$node_(1) set X_ 1\n$node_(1) set Y_ 1,5"),
            2,
            "with a point",
        ),
        (movement("$node_(1) set X_ 1\n$node_(1) fly"), 2, "expected"),
        (movement("$node_(1) set X_ -1e308"), 1, "is beyond"),
        (movement("0 nem:1 location gps 91,0,0"), 1, "is beyond ±90"),
        (movement("0 nem:1 location gps 1,0,high"), 1, "high"),
        (movement("0 0 0 5 1 9 9 5"), 1, "begins with the line #3D"),
        (movement("0 0 0\n0 0 0 1 1"), 2, "3 numbers for each point"),
        (
            movement("0 nem:1 pathloss nem:2,90\n1 nem:1 pathloss nem:2"),
            2,
            "nem:M,DB",
        ),
    ] {
        assert!(
            line == expected_line && cause.contains(expected_cause),
            "{line}: {cause}"
        );
    }
}

#[test]
fn a_setdest_at_speed_0_is_a_pause_where_the_node_is_and_elsewhere_a_jump_with_a_note() {
    for (x, expected, notes) in [(10.2, 10.0, 0), (900.0, 900.0, 1)] {
        let text = format!("$node_(0) set X_ 10\n$ns_ at 2 \"$node_(0) setdest {x} 0 0.00\"");
        let movement = read_movement(&text).unwrap();
        let at = |seconds: u64| {
            movement.tracks[&0].position(VirtualTime::from_nanos(seconds * 1_000_000_000))
        };
        assert_eq!([1, 3].map(|it| at(it).unwrap()[0]), [10.0, expected]);
        assert_eq!(movement.notes.len(), notes);
    }
}
