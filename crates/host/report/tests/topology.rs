//! Reads the topology back from the page's SVG, as a reader's eye would: by where lines end.

use std::collections::BTreeSet;
use std::fs;

use serde_json::{Value, json};

type Point = [f64; 2];

struct Drawing {
    /// The whole `<figure>`, with its caption.
    html: String,
    /// The centre and the radius of each node.
    nodes: Vec<(Point, f64)>,
    lines: Vec<Vec<Point>>,
}

fn node(number: usize) -> Value {
    json!({"name": format!("n{number}"), "start_ns": 0, "expect": 0, "services": []})
}

fn radio(number: usize, position: Point, in_range: &[usize]) -> Value {
    let mut node = node(number);
    node["position"] = json!(position);
    node["in_range"] = in_range.iter().map(|other| format!("n{other}")).collect();
    node
}

fn attribute<'a>(tag: &'a str, name: &str) -> &'a str {
    let (_, rest) = tag.split_once(&format!(" {name}=\"")).unwrap();
    rest.split('"').next().unwrap()
}

fn distance(a: Point, b: Point) -> f64 {
    (a[0] - b[0]).hypot(a[1] - b[1])
}

/// A hundred points along each segment.
fn dots(line: &[Point]) -> impl Iterator<Item = Point> {
    line.windows(2).flat_map(|ends| {
        let shares = (0..=100).map(|step| f64::from(step) / 100.0);
        shares.map(|share| [0, 1].map(|axis| ends[0][axis] * (1.0 - share) + ends[1][axis] * share))
    })
}

impl Drawing {
    fn of(nodes: Vec<Value>, links: &[[usize; 2]], mesh: Value) -> Self {
        let links = links
            .iter()
            .map(|ends| json!({"between": ends.map(|end| format!("n{end}"))}));
        let scenario = json!({
            "sample_ns": 1, "nodes": nodes, "switches": [], "links": links.collect::<Value>(), "mesh": mesh,
        });
        let summary = json!({
            "format": 1, "outcome": "passed", "seed": 1, "scheduler": "nsx", "rig": "exact",
            "virtual_ns": 1, "wall_s": {}, "nodes": {}, "links": [],
        });
        let folder = tempfile::tempdir().unwrap();
        let write = |name, text: String| fs::write(folder.path().join(name), text).unwrap();
        write("scenario.json", scenario.to_string());
        write("summary.json", summary.to_string());
        for table in ["links.csv", "delays.csv", "events.csv", "progress.csv"] {
            write(table, String::new());
        }
        let page = fs::read_to_string(vtsim_report::write(folder.path()).unwrap()).unwrap();
        let (_, figure) = page.split_once("aria-label=\"Topology\"").unwrap();
        Self::read(figure.split("</figure>").next().unwrap())
    }

    fn of_mesh(nodes: usize) -> Self {
        let mesh = json!({"latency_ns": 25_000_000});
        Self::of((0..nodes).map(node).collect(), &[], mesh)
    }

    fn read(html: &str) -> Self {
        let tags = |name: &'static str| html.split('<').filter(move |tag| tag.starts_with(name));
        let number = |text: &str| text.parse::<f64>().unwrap();
        let nodes = tags("circle ").map(|tag| {
            let [x, y, radius] = ["cx", "cy", "r"].map(|name| number(attribute(tag, name)));
            ([x, y], radius)
        });
        let lines = tags("polyline ").map(|tag| {
            let corners = attribute(tag, "points").split_whitespace();
            let corners = corners.map(|corner| corner.split_once(',').unwrap());
            corners.map(|(x, y)| [number(x), number(y)]).collect()
        });
        Self {
            html: html.into(),
            nodes: nodes.collect(),
            lines: lines.collect(),
        }
    }

    /// For each line, in order, the nodes that it touches.
    fn joined(&self) -> Vec<Vec<usize>> {
        let touched = |line: &Vec<Point>| {
            let is_touched = |&index: &usize| {
                let (centre, radius) = self.nodes[index];
                dots(line).any(|dot| distance(dot, centre) <= radius + 1.0)
            };
            (0..self.nodes.len()).filter(is_touched).collect()
        };
        let mut joined: Vec<_> = self.lines.iter().map(touched).collect();
        joined.sort();
        joined
    }

    /// Some part of each line is two pixels or more from any one other line.
    fn assert_no_line_is_hidden(&self) {
        for (index, line) in self.lines.iter().enumerate() {
            for (_, other) in self.lines.iter().enumerate().filter(|(i, _)| *i != index) {
                let is_apart = |dot| dots(other).all(|theirs| distance(dot, theirs) >= 2.0);
                assert!(dots(line).any(is_apart), "{line:?} is behind {other:?}");
            }
        }
    }
}

#[test]
fn a_small_mesh_has_a_line_for_each_pair() {
    for nodes in 1..=12 {
        let drawing = Drawing::of_mesh(nodes);
        let pairs = (0..nodes).flat_map(|a| (a + 1..nodes).map(move |b| vec![a, b]));
        assert_eq!(drawing.joined(), pairs.collect::<Vec<_>>(), "{nodes} nodes");
        drawing.assert_no_line_is_hidden();
    }
}

#[test]
fn a_large_mesh_stays_small_and_says_what_is_drawn() {
    for (nodes, links) in [
        (13, "78 links"),
        (100, "4950 links"),
        (1000, "499500 links"),
    ] {
        let drawing = Drawing::of_mesh(nodes);
        assert_eq!((drawing.nodes.len(), drawing.lines.len()), (nodes, 0));
        assert!(drawing.html.contains(links) && drawing.html.contains("too many to draw"));
        assert!(drawing.html.len() < 1000 + 120 * nodes);
    }
}

#[test]
fn a_line_goes_round_a_radio_that_is_in_its_way() {
    let radios = vec![
        radio(0, [0.0, 0.0], &[1, 2]),
        radio(1, [100.0, 0.0], &[0, 2]),
        radio(2, [200.0, 0.0], &[0, 1]),
    ];
    let drawing = Drawing::of(radios, &[], Value::Null);
    assert_eq!(drawing.joined(), [[0, 1], [0, 2], [1, 2]]);
    drawing.assert_no_line_is_hidden();
}

#[test]
fn radios_of_which_only_one_hears_the_other_are_joined() {
    let radios = vec![radio(0, [0.0, 0.0], &[]), radio(1, [9.0, 0.0], &[0])];
    assert_eq!(Drawing::of(radios, &[], Value::Null).joined(), [[0, 1]]);
}

#[test]
fn radios_in_one_place_are_all_seen() {
    let radios = (0..4).map(|number| radio(number, [5.0, 5.0], &[]));
    let drawing = Drawing::of(radios.collect(), &[], Value::Null);
    for (index, &(centre, radius)) in drawing.nodes.iter().enumerate() {
        let mut earlier = drawing.nodes[..index].iter();
        assert!(earlier.all(|&(other, _)| distance(centre, other) >= 2.0 * radius));
    }
    assert!(drawing.html.contains("moved aside"));
}

#[test]
fn parallel_links_and_loops_are_each_seen() {
    let links = [[0, 1], [1, 0], [0, 1], [1, 1]];
    let drawing = Drawing::of((0..2).map(node).collect(), &links, Value::Null);
    assert_eq!(drawing.lines.len(), links.len());
    drawing.assert_no_line_is_hidden();
}

#[test]
fn links_between_all_pairs_touch_only_their_ends() {
    for nodes in 3..=9 {
        let links: BTreeSet<_> = (0..nodes)
            .flat_map(|b| (0..b).map(move |a| [a, b]))
            .collect();
        let links: Vec<_> = links.into_iter().collect();
        let drawing = Drawing::of((0..nodes).map(node).collect(), &links, Value::Null);
        assert_eq!(drawing.joined(), links, "{nodes} nodes");
    }
}
