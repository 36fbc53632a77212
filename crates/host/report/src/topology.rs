//! Draws the nodes, the switches and what joins them.
//!
//! A line stands for one link, or one pair of radios in range, and touches only its two ends. Where
//! a network is too large for that, the caption says so.

use maud::{Markup, html};
use plotters::style::RGBColor;
use vtsim_results::description::Direction;

use crate::chart::{COLOURS, GRID, shortened};
use crate::folder::{Run, duration};
use crate::geometry::{self, CENTRE, PAGE, Point, RING_RADIUS};
use crate::graph::{Graph, MAX_EDGES, MAX_MESH_NODES_WITH_LINES, MAX_VERTICES, Vertex};
use crate::layout;

const MAX_LABELS: usize = 32;
const MAX_LABEL_CHARS: usize = 14;
/// Up to these, vertices and edges are moved out of each other's way.
const MAX_TIDIED_VERTICES: usize = 100;
const MAX_TIDIED_EDGES: usize = 500;
const GREY: RGBColor = RGBColor(130, 130, 130);
const LIGHT_BLUE: RGBColor = COLOURS[5];

fn is_small(graph: &Graph) -> bool {
    graph.vertices.len() <= MAX_LABELS
}

/// Of a vertex's mark.
fn radius(graph: &Graph) -> f64 {
    if is_small(graph) { 6.0 } else { 3.0 }
}

/// The drawing, and its caption.
pub fn render(run: &Run) -> (String, String) {
    let (scenario, graph) = (&run.scenario, Graph::of(run));
    let (count, edges) = (graph.vertices.len(), Vec::from_iter(graph.edges()));
    let mut caption = vec![String::from("Circles are nodes, orange if they failed.")];
    if graph.vertices.iter().any(|vertex| vertex.nodes > 1) {
        caption
            .push("Nodes with the same neighbours and the same outcome share one circle.".into());
    }
    if !scenario.switches.is_empty() {
        caption.push("Squares are switches.".into());
    }
    if !graph.in_range.is_empty() {
        caption.push("Blue lines join the radios that are in range at time 0.".into());
    }

    let positions: Option<Vec<_>> = scenario.nodes.iter().map(|node| node.position).collect();
    let positions = positions.filter(|positions| positions.len() == count);
    let mut points = if let Some(mesh) = &scenario.mesh {
        caption.push(describe_mesh(mesh, scenario.nodes.len()));
        geometry::ring(count)
    } else if let Some(positions) = &positions {
        caption.push("The radios are drawn in their places at time 0.".into());
        geometry::fit(positions)
    } else {
        geometry::fit(&layout::place(count, &edges))
    };

    let can_tidy = count <= MAX_TIDIED_VERTICES && edges.len() <= MAX_TIDIED_EDGES;
    let (paths, is_tidy) = if can_tidy {
        let has_moved = geometry::separate(&mut points, 2.0 * radius(&graph) + 1.0);
        if has_moved && positions.is_some() {
            caption.push("Those that would cover another are moved aside.".into());
        }
        geometry::clear_paths(&points, &edges, 1.5 * radius(&graph) + 1.0)
    } else {
        let paths = geometry::straight_paths(&points, &edges);
        (paths, edges.is_empty())
    };
    if !is_tidy {
        caption.push("It is crowded, so a line may pass behind what it does not join.".into());
    }
    if graph.is_cut_short {
        caption.push(format!(
            "Only {MAX_VERTICES} nodes and switches, and {MAX_EDGES} lines, are drawn."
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
    let (nodes, radius) = (&run.scenario.nodes, radius(graph));
    let has_disc = run.scenario.mesh.is_some() && nodes.len() > MAX_MESH_NODES_WITH_LINES;
    let (links, in_range) = paths.split_at(graph.links.len());
    let all = graph.vertices.iter().zip(points);
    let (switches, mut marks): (Vec<_>, Vec<_>) = all.partition(|(vertex, _)| vertex.nodes == 0);
    // Failed nodes come last, so that in a crowd no other covers them.
    marks.sort_by_key(|(vertex, _)| vertex.has_failed);
    html! {
        svg viewBox={ "0 0 " (PAGE[0]) " " (PAGE[1]) } font-family="sans-serif" font-size="13" text-anchor="middle" {
            @if has_disc { (draw_disc(nodes.len())) }
            (draw_lines(links, GREY))
            (draw_lines(in_range, LIGHT_BLUE))
            @for (_, [x, y]) in switches {
                @let half = radius - 1.0;
                rect x=(rounded(x - half)) y=(rounded(y - half)) width=(2.0 * half) height=(2.0 * half) fill=(hex(GREY)) {}
            }
            @for (vertex, &[x, y]) in marks {
                circle cx=(rounded(x)) cy=(rounded(y)) r=(radius) fill=(hex(COLOURS[usize::from(vertex.has_failed)])) {}
            }
            @if is_small(graph) && !has_disc { (draw_labels(graph, points, paths)) }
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
    let label = |vertex: &Vertex| match (shortened(vertex.name, MAX_LABEL_CHARS), vertex.nodes) {
        (name, ..2) => name,
        (name, nodes) => format!("{name} +{}", nodes - 1),
    };
    let labels = Vec::from_iter(graph.vertices.iter().map(label));
    let centres = geometry::label_centres(points, radius(graph), &labels, paths);
    html! {
        @for (label, [x, y]) in labels.iter().zip(centres) {
            text x=(rounded(x)) y=(rounded(y)) dy="0.35em" { (label) }
        }
    }
}
