//! Line charts as SVG, small enough to read on a phone. The benchmarks draw theirs with it too.

use plotters::coord::Shift;
use plotters::prelude::*;

use crate::ReportError;

pub(crate) const WIDTH: u32 = 420;
pub(crate) const HEIGHT: u32 = 240;
const LEGEND_ROW: u32 = 18;
const MAX_NAME_CHARS: usize = 26;
pub(crate) const FONT: (&str, u32) = ("sans-serif", 16);
pub(crate) const GRID: RGBColor = RGBColor(225, 225, 225);
/// Okabe and Ito's, which people with any colour vision can tell apart.
pub(crate) const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
];
/// A series with no more points than this shows each.
const FEW_POINTS: usize = 16;

pub struct Series {
    pub name: String,
    pub points: Vec<(f64, f64)>,
}

/// Both axes start at 0.
pub struct Chart {
    pub x_label: &'static str,
    pub y_label: &'static str,
    pub series: Vec<Series>,
}

pub(crate) type Canvas<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub(crate) fn draw(
    height: u32,
    paint: impl FnOnce(&Canvas) -> Result<(), ReportError>,
) -> Result<String, ReportError> {
    let mut svg = String::new();
    {
        let canvas = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
        canvas.fill(&WHITE)?;
        paint(&canvas)?;
        canvas.present()?;
    }
    Ok(svg)
}

pub fn shortened(name: &str, most: usize) -> String {
    match name.char_indices().nth(most) {
        Some((end, _)) => format!("{}…", &name[..end]),
        None => name.into(),
    }
}

/// With no trailing zeros.
pub(crate) fn tick_label(value: &f64) -> String {
    ((value * 1e9).round() / 1e9).to_string()
}

impl Chart {
    pub fn to_svg(&self) -> Result<String, ReportError> {
        let greatest = |axis: fn(&(f64, f64)) -> f64| {
            let greatest = self
                .series
                .iter()
                .flat_map(|series| &series.points)
                .map(axis)
                .fold(0.0, f64::max);
            if greatest > 0.0 { greatest * 1.04 } else { 1.0 }
        };
        draw(HEIGHT + legend_height(self.series.len()), |canvas| {
            let (above, legend) = canvas.split_vertically(HEIGHT);
            let mut chart = with_axes(&above).build_cartesian_2d(
                0.0..greatest(|point| point.0),
                0.0..greatest(|point| point.1),
            )?;
            chart
                .configure_mesh()
                .x_labels(7)
                .y_labels(6)
                .max_light_lines(0)
                .bold_line_style(GRID)
                .label_style(FONT)
                .x_label_formatter(&tick_label)
                .y_label_formatter(&tick_label)
                .x_desc(self.x_label)
                .y_desc(self.y_label)
                .draw()?;
            for (series, colour) in self.series.iter().zip(COLOURS.iter().cycle()) {
                let style = colour.filled().stroke_width(2);
                let dot = if series.points.len() <= FEW_POINTS {
                    2
                } else {
                    0
                };
                chart.draw_series(
                    LineSeries::new(series.points.iter().copied(), style).point_size(dot),
                )?;
            }
            draw_legend(&legend, self.series.iter().map(|series| &*series.name))
        })
    }
}

/// With room for the labels of both.
pub(crate) fn with_axes<'a, B: DrawingBackend>(
    area: &'a DrawingArea<B, Shift>,
) -> ChartBuilder<'a, 'a, B> {
    let mut builder = ChartBuilder::on(area);
    builder
        .margin(10)
        .x_label_area_size(38)
        .y_label_area_size(58);
    builder
}

pub(crate) fn legend_height(names: usize) -> u32 {
    u32::try_from(names.div_ceil(2)).unwrap_or_default() * LEGEND_ROW
}

/// In two columns, with the [`COLOURS`] in turn.
pub(crate) fn draw_legend<'a>(
    legend: &Canvas,
    names: impl Iterator<Item = &'a str>,
) -> Result<(), ReportError> {
    for ((place, name), colour) in (0..).zip(names).zip(COLOURS.iter().cycle()) {
        let (x, y) = (10 + place % 2 * 205, place / 2 * LEGEND_ROW.cast_signed());
        legend.draw(&Rectangle::new(
            [(x, y + 4), (x + 12, y + 8)],
            colour.filled(),
        ))?;
        legend.draw(&Text::new(
            shortened(name, MAX_NAME_CHARS),
            (x + 17, y),
            FONT,
        ))?;
    }
    Ok(())
}
