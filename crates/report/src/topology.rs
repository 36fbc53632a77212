//! Draws the nodes, the switches and what joins them.

use std::collections::BTreeMap;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::chart::{COLOURS, FONT, WIDTH, draw, shortened};
use crate::folder::{Run, duration};
use crate::{ReportError, layout};

const MOST_VERTICES: usize = 1200;
const MOST_EDGES: usize = 5000;
const MOST_LABELS: usize = 32;
const HEIGHT: u32 = 320;
const GREY: RGBColor = RGBColor(130, 130, 130);

/// The drawing, and its caption.
pub fn render(run: &Run) -> Result<(String, String), ReportError> {
    let scenario = &run.scenario;
    let mut caption =
        String::from("Circles are nodes, orange if they failed. Squares are switches.");
    let switches = scenario.switches.iter().map(|switch| switch.name.as_str());
    let mut names: Vec<&str> = scenario
        .nodes
        .iter()
        .map(|node| node.name.as_str())
        .chain(switches)
        .collect();
    let wires = scenario
        .links
        .iter()
        .map(|link| link.between.each_ref().map(String::as_str));
    let others = scenario.nodes.iter().flat_map(|node| {
        let heard = node.in_range.iter().filter(|other| **other > node.name);
        node.attach
            .iter()
            .chain(heard)
            .map(|other| [node.name.as_str(), other.as_str()])
    });
    let mut pairs: Vec<[&str; 2]> = wires.chain(others).collect();
    if let Some(mesh) = &scenario.mesh {
        caption = format!(
            "Every pair of nodes is joined directly, {} apart. Orange ones failed.",
            duration(mesh.latency_ns)
        );
        pairs.extend(names.iter().map(|&name| [name, ""]));
        names.push("");
    }
    if names.len() > MOST_VERTICES || pairs.len() > MOST_EDGES {
        caption +=
            &format!(" Only the first {MOST_VERTICES} of them, and {MOST_EDGES} links, are drawn.");
        names.truncate(MOST_VERTICES);
    }
    let numbers: BTreeMap<&str, usize> = names.iter().copied().zip(0..).collect();
    let edges = pairs
        .iter()
        .filter_map(|[a, b]| Some([*numbers.get(a)?, *numbers.get(b)?]));
    let edges: Vec<_> = edges.take(MOST_EDGES).collect();
    let positions: Option<Vec<_>> = scenario.nodes.iter().map(|node| node.position).collect();
    let places = match positions.filter(|positions| positions.len() == names.len()) {
        Some(positions) => {
            caption =
                "The radios' places at time 0, and who is in range of whom. Orange nodes failed."
                    .into();
            positions
        }
        None => layout::place(names.len(), &edges),
    };

    let svg = draw(HEIGHT, |canvas| {
        let [x, y] = frame(&places);
        let mut chart = ChartBuilder::on(canvas).build_cartesian_2d(x, y)?;
        let at = |vertex: usize| (places[vertex][0], places[vertex][1]);
        chart.draw_series(
            edges
                .iter()
                .map(|ends| PathElement::new(ends.map(at), GREY.mix(0.6))),
        )?;
        let (area, is_labelled) = (chart.plotting_area(), names.len() <= MOST_LABELS);
        let size = if is_labelled { 6 } else { 3 };
        for (vertex, name) in names
            .iter()
            .enumerate()
            .filter(|(_, name)| !name.is_empty())
        {
            let anchor = || EmptyElement::at(at(vertex));
            match scenario.nodes.get(vertex) {
                Some(node) => area.draw(&Circle::new(
                    at(vertex),
                    size,
                    COLOURS[usize::from(run.has_failed(node))].filled(),
                ))?,
                None => area.draw(
                    &(anchor()
                        + Rectangle::new(
                            [(1 - size, 1 - size), (size - 1, size - 1)],
                            GREY.filled(),
                        )),
                )?,
            }
            if is_labelled {
                let style = TextStyle::from(FONT).pos(Pos::new(HPos::Center, VPos::Top));
                area.draw(&(anchor() + Text::new(shortened(name, 14), (0, size + 3), style)))?;
            }
        }
        Ok(())
    })?;
    Ok((svg, caption))
}

/// The two ranges that show every place at one scale, with room for labels.
fn frame(places: &[[f64; 2]]) -> [std::ops::Range<f64>; 2] {
    let sizes = [WIDTH, HEIGHT].map(f64::from);
    let extents = [0, 1].map(|axis| {
        let values = || places.iter().map(|place| place[axis]);
        (
            values().reduce(f64::min).unwrap_or(0.0),
            values().reduce(f64::max).unwrap_or(0.0),
        )
    });
    let scales = [(0, 100.0), (1, 56.0)].map(|(axis, margin): (usize, f64)| {
        (extents[axis].1 - extents[axis].0) / (sizes[axis] - margin)
    });
    let scale = scales[0].max(scales[1]).max(1e-6);
    [0, 1].map(|axis| {
        let (middle, half) = (
            extents[axis].0.midpoint(extents[axis].1),
            sizes[axis] * scale / 2.0,
        );
        middle - half..middle + half
    })
}
