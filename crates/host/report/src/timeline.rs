//! Draws each node's life, and the events, along virtual time.

use std::collections::BTreeMap;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use vtsim_results::description::Node;

use crate::ReportError;
use crate::chart::{COLOURS, FONT, GRID, draw, shortened, tick_label};
use crate::faults;
use crate::folder::{Run, seconds};

const CAPTION: &str = "A bar is a node's run, orange if it failed; a line is the node being up. \
    Marks are node events, and upright lines are changes to the network. Below the nodes is a band for each fault. \
    A red line is the first failure.";
const MAX_LABELS: u32 = 32;
/// Any more would be under two pixels apart.
const MAX_NODES: usize = 300;
const ROW: u32 = 20;
const MAX_EVENTS: usize = 2000;
const MAX_FAULTS: usize = 16;
const FAULT_FONT: (&str, u32) = ("sans-serif", 14);

/// The drawing, and its caption.
pub fn render(run: &Run) -> Result<(String, String), ReportError> {
    let with_events = run.events.iter().take(MAX_EVENTS).map(|event| &*event.node);
    let nodes = run.some_nodes(MAX_NODES, &with_events.collect());
    let caption = match run.scenario.nodes.len() {
        ..=MAX_NODES => CAPTION.into(),
        all => format!(
            "{CAPTION} It has {MAX_NODES} of the {all} nodes, with those that failed or had events chosen first."
        ),
    };
    Ok((draw_nodes(run, &nodes)?, caption))
}

fn draw_nodes(run: &Run, nodes: &[&Node]) -> Result<String, ReportError> {
    let row_of: BTreeMap<&str, usize> = nodes.iter().map(|node| &*node.name).zip(0..).collect();
    let count = u32::try_from(nodes.len()).unwrap_or(u32::MAX).max(1);
    let (is_labelled, end) = (count <= MAX_LABELS, seconds(run.summary.virtual_ns.max(1)));
    let mut faults = faults::pair(&run.events[..run.events.len().min(MAX_EVENTS)]);
    faults.truncate(MAX_FAULTS);
    let rows = count.min(MAX_LABELS);
    // In the axis's unit, which is one node.
    let band = f64::from(count) / f64::from(rows);
    let bottom = -f64::from(count) - band * faults.len() as f64;
    let bands = u32::try_from(faults.len()).unwrap_or_default();
    draw(60 + ROW * (rows + bands), |canvas| {
        let mut chart = ChartBuilder::on(canvas)
            .margin(10)
            .margin_left(if is_labelled { 100 } else { 20 })
            .x_label_area_size(38)
            .build_cartesian_2d(0.0..end * 1.02, bottom..0.0)?;
        let mut mesh = chart.configure_mesh();
        mesh.disable_y_mesh()
            .x_labels(7)
            .max_light_lines(0)
            .bold_line_style(GRID)
            .label_style(FONT);
        mesh.x_label_formatter(&tick_label)
            .x_desc("virtual time (s)")
            .draw()?;
        let (area, height) = (chart.plotting_area(), |row: usize| -0.5 - row as f64);
        for (row, node) in nodes.iter().enumerate() {
            let (result, y) = (run.result(node), height(row));
            let last = seconds(result.lvt_ns).min(end);
            area.draw(&PathElement::new([(0.0, y), (last, y)], BLACK.mix(0.35)))?;
            if node.run.is_some() {
                let (from, to) = (
                    seconds(node.start_ns).min(last),
                    result.run.ended_ns.map_or(last, seconds),
                );
                let colour = COLOURS[usize::from(run.has_failed(node))];
                area.draw(&Rectangle::new(
                    [(from, y + 0.3), (to.max(from + end / 300.0), y - 0.3)],
                    colour.filled(),
                ))?;
            }
            if is_labelled {
                let (_, pixel) = area.map_coordinate(&(0.0, y));
                let style = TextStyle::from(FONT).pos(Pos::new(HPos::Right, VPos::Center));
                canvas.draw(&Text::new(shortened(&node.name, 12), (94, pixel), style))?;
            }
        }
        for event in run.events.iter().take(MAX_EVENTS) {
            let time = seconds(event.time_ns);
            match row_of.get(&*event.node) {
                Some(&row) => {
                    area.draw(&TriangleMarker::new((time, height(row)), 6, BLACK.filled()))?
                }
                None if !event.node.is_empty() => {}
                None => area.draw(&PathElement::new(
                    [(time, 0.0), (time, -f64::from(count))],
                    COLOURS[2].stroke_width(2),
                ))?,
            }
        }
        for (row, fault) in faults.iter().enumerate() {
            let y = -f64::from(count) + band * height(row);
            let (from, to) = (seconds(fault.start_ns), fault.end_ns.map_or(end, seconds));
            let corners = [
                (from, y + 0.42 * band),
                (to.max(from + end / 300.0), y - 0.42 * band),
            ];
            area.draw(&Rectangle::new(corners, COLOURS[4].mix(0.45).filled()))?;
            let (_, pixel) = area.map_coordinate(&(0.0, y));
            let style = TextStyle::from(FAULT_FONT).pos(Pos::new(HPos::Left, VPos::Center));
            canvas.draw(&Text::new(shortened(&fault.label, 60), (4, pixel), style))?;
        }
        if let Some(failure) = run.summary.failures.first() {
            let time = seconds(failure.time_ns).min(end);
            area.draw(&PathElement::new(
                [(time, 0.0), (time, bottom)],
                RED.stroke_width(2),
            ))?;
        }
        Ok(())
    })
}
