//! Draws the nodes, the switches and what joins them.
//!
//! A line stands for one link, or one pair of radios in range, and touches only its two ends. Where
//! a network is too large for that, the caption says so.

use std::collections::{BTreeMap, BTreeSet};

use maud::{Markup, html};
use plotters::style::RGBColor;
use vtsim_results::description::{Description, Direction};

use crate::chart::{COLOURS, GRID, shortened};
use crate::folder::{Run, duration};
use crate::geometry::{self, CENTRE, PAGE, Point, RING_RADIUS};
use crate::layout;

const MAX_VERTICES: usize = 1200;
const MAX_EDGES: usize = 5000;
const MAX_LABELS: usize = 32;
const MAX_LABEL_CHARS: usize = 14;
/// Up to these, vertices and edges are moved out of each other's way.
const MAX_TIDIED_VERTICES: usize = 100;
const MAX_TIDIED_EDGES: usize = 500;
/// In a larger mesh, the links graze the nodes and merge into a blot.
const MAX_MESH_NODES_WITH_LINES: usize = 12;
const GREY: RGBColor = RGBColor(130, 130, 130);
const LIGHT_BLUE: RGBColor = COLOURS[5];

/// The vertices are the nodes, and then the switches.
struct Graph<'a> {
    names: Vec<&'a str>,
    /// The links, and then the pairs of radios in range.
    edges: Vec<[usize; 2]>,
    links: usize,
    is_cut_short: bool,
}

impl<'a> Graph<'a> {
    fn of(scenario: &'a Description) -> Self {
        let nodes = scenario.nodes.iter().map(|node| node.name.as_str());
        let switches = scenario.switches.iter().map(|switch| switch.name.as_str());
        let names: Vec<&str> = nodes.chain(switches).take(MAX_VERTICES).collect();
        let numbers: BTreeMap<&str, usize> = names.iter().copied().zip(0..).collect();
        // An interface is drawn as its node.
        let number = |name: &str| {
            numbers
                .get(name)
                .or_else(|| numbers.get(name.split_once(':')?.0))
        };
        let edge = |a: &str, b: &str| {
            Some([*number(a)?, *number(b)?]).filter(|ends| ends[0] != ends[1] || a == b)
        };

        let mut edges = Vec::new();
        for link in &scenario.links {
            edges.extend(edge(&link.between[0], &link.between[1]));
        }
        let mut in_range = BTreeSet::new();
        for node in &scenario.nodes {
            if let Some(switch) = &node.attach {
                edges.extend(edge(&node.name, switch));
            }
            let heard = node.in_range.iter();
            let heard = heard.filter_map(|other| edge(&node.name, other));
            in_range.extend(heard.map(|[a, b]| [a.min(b), a.max(b)]));
        }
        let nodes = scenario.nodes.len();
        if scenario.mesh.is_some() && nodes <= MAX_MESH_NODES_WITH_LINES {
            edges.extend((0..nodes).flat_map(|b| (0..b).map(move |a| [a, b])));
        }
        let links = edges.len();
        edges.extend(in_range);
        let is_cut_short = edges.len() > MAX_EDGES || nodes + scenario.switches.len() > names.len();
        edges.truncate(MAX_EDGES);
        Self {
            names,
            edges,
            links,
            is_cut_short,
        }
    }

    fn is_small(&self) -> bool {
        self.names.len() <= MAX_LABELS
    }

    /// Of a vertex's mark.
    fn radius(&self) -> f64 {
        if self.is_small() { 6.0 } else { 3.0 }
    }
}

/// The drawing, and its caption.
pub fn render(run: &Run) -> (String, String) {
    let (scenario, graph) = (&run.scenario, Graph::of(&run.scenario));
    let mut caption = vec![String::from("Circles are nodes, orange if they failed.")];
    if !scenario.switches.is_empty() {
        caption.push("Squares are switches.".into());
    }
    if graph.edges.len() > graph.links {
        caption.push("Blue lines join the radios that are in range at time 0.".into());
    }

    let positions: Option<Vec<_>> = scenario.nodes.iter().map(|node| node.position).collect();
    let positions = positions.filter(|positions| positions.len() == graph.names.len());
    let mut points = if let Some(mesh) = &scenario.mesh {
        caption.push(describe_mesh(mesh, scenario.nodes.len()));
        geometry::ring(graph.names.len())
    } else if let Some(positions) = &positions {
        caption.push("The radios are drawn in their places at time 0.".into());
        geometry::fit(positions)
    } else {
        geometry::fit(&layout::place(graph.names.len(), &graph.edges))
    };

    let can_tidy =
        graph.names.len() <= MAX_TIDIED_VERTICES && graph.edges.len() <= MAX_TIDIED_EDGES;
    let (paths, is_tidy) = if can_tidy {
        let has_moved = geometry::separate(&mut points, 2.0 * graph.radius() + 1.0);
        if has_moved && positions.is_some() {
            caption.push("Those that would cover another are moved aside.".into());
        }
        geometry::clear_paths(&points, &graph.edges, 1.5 * graph.radius() + 1.0)
    } else {
        let paths = geometry::straight_paths(&points, &graph.edges);
        (paths, graph.edges.is_empty())
    };
    if !is_tidy {
        caption.push("It is crowded, so a line may pass behind what it does not join.".into());
    }
    if graph.is_cut_short {
        caption.push(format!(
            "Only the first {MAX_VERTICES} nodes and switches, and {MAX_EDGES} lines, are drawn."
        ));
    }
    let svg = draw(run, &graph, &points, &paths);
    (svg.into_string(), caption.join(" "))
}

fn describe_mesh(mesh: &Direction, nodes: usize) -> String {
    let latency = duration(mesh.latency_ns);
    match nodes {
        ..2 => "There is no other node to join.".into(),
        2..=MAX_MESH_NODES_WITH_LINES => {
            format!("Every pair of nodes is joined directly, {latency} apart.")
        }
        _ => format!(
            "Every pair of nodes is joined directly, {latency} apart. \
             The disc stands for those links, which are too many to draw."
        ),
    }
}

fn hex(RGBColor(red, green, blue): RGBColor) -> String {
    format!("#{red:02X}{green:02X}{blue:02X}")
}

/// To a tenth of a pixel.
fn rounded(pixels: f64) -> f64 {
    (pixels * 10.0).round() / 10.0
}

fn draw(run: &Run, graph: &Graph, points: &[Point], paths: &[Vec<Point>]) -> Markup {
    let (nodes, radius) = (&run.scenario.nodes, graph.radius());
    let has_disc = run.scenario.mesh.is_some() && nodes.len() > MAX_MESH_NODES_WITH_LINES;
    let (links, in_range) = paths.split_at(graph.links.min(paths.len()));
    // Failed nodes come last, so that in a crowd no other covers them.
    let mut marks: Vec<_> = nodes
        .iter()
        .map(|node| run.has_failed(node))
        .zip(points)
        .collect();
    marks.sort_by_key(|(has_failed, _)| *has_failed);
    html! {
        svg viewBox={ "0 0 " (PAGE[0]) " " (PAGE[1]) } font-family="sans-serif" font-size="13" text-anchor="middle" {
            @if has_disc { (draw_disc(nodes.len())) }
            (draw_lines(links, GREY))
            (draw_lines(in_range, LIGHT_BLUE))
            @for [x, y] in points.iter().skip(nodes.len()) {
                @let half = radius - 1.0;
                rect x=(rounded(x - half)) y=(rounded(y - half)) width=(2.0 * half) height=(2.0 * half) fill=(hex(GREY)) {}
            }
            @for (has_failed, &[x, y]) in marks {
                circle cx=(rounded(x)) cy=(rounded(y)) r=(radius) fill=(hex(COLOURS[usize::from(has_failed)])) {}
            }
            @if graph.is_small() && !has_disc { (draw_labels(graph, points, paths)) }
        }
    }
}

fn draw_disc(nodes: usize) -> Markup {
    let [x, y] = CENTRE;
    html! {
        ellipse cx=(x) cy=(y) rx=(RING_RADIUS) ry=(RING_RADIUS) fill=(hex(GRID)) {}
        text x=(x) y=(y - 4.0) { "a full mesh of " (nodes) " nodes" }
        text x=(x) y=(y + 14.0) { (nodes * (nodes - 1) / 2) " links" }
    }
}

fn draw_lines(paths: &[Vec<Point>], colour: RGBColor) -> Markup {
    let corners = |path: &[Point]| {
        let corner = |&[x, y]: &Point| format!("{},{}", rounded(x), rounded(y));
        path.iter().map(corner).collect::<Vec<_>>().join(" ")
    };
    html! {
        g fill="none" stroke=(hex(colour)) stroke-opacity="0.8" {
            @for path in paths { polyline points=(corners(path)) {} }
        }
    }
}

fn draw_labels(graph: &Graph, points: &[Point], paths: &[Vec<Point>]) -> Markup {
    let names = graph.names.iter();
    let labels: Vec<_> = names.map(|name| shortened(name, MAX_LABEL_CHARS)).collect();
    let centres = geometry::label_centres(points, graph.radius(), &labels, paths);
    html! {
        @for (label, [x, y]) in labels.iter().zip(centres) {
            text x=(rounded(x)) y=(rounded(y)) dy="0.35em" { (label) }
        }
    }
}
