//! A plot of repeated measurements, at values that are evenly spaced whatever they are.

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::ReportError;
use crate::chart::{
    COLOURS, FONT, GRID, HEIGHT, draw, draw_legend, legend_height, shortened, with_axes,
};

const MAX_LABELS: usize = 7;
/// Where there are more, the whisker alone shows the spread.
const MAX_DOTS: usize = 20;

pub struct Group {
    pub name: String,
    /// The measurements at each label.
    pub values: Vec<Vec<f64>>,
}

pub struct Spread {
    pub x_label: String,
    pub labels: Vec<String>,
    pub groups: Vec<Group>,
}

/// Of these and of `start`.
fn least_and_greatest(start: f64, values: impl Iterator<Item = f64>) -> (f64, f64) {
    values.fold((start, start), |(least, greatest), it| {
        (least.min(it), greatest.max(it))
    })
}

/// Short enough for the axis, however large it is.
fn tick_label(value: &f64) -> String {
    match value.abs() {
        1e-3..1e6 | 0.0 => crate::chart::tick_label(value),
        _ => format!("{value:.1e}"),
    }
}

impl Spread {
    pub fn to_svg(&self) -> Result<String, ReportError> {
        let all = self
            .groups
            .iter()
            .flat_map(|group| group.values.iter().flatten());
        // The axis must have a length that is a number.
        let (least, greatest) = least_and_greatest(0.0, all.map(|it| it.clamp(-1e300, 1e300)));
        let top = if greatest > least {
            greatest * 1.04
        } else {
            1.0
        };
        let named = self.groups.iter().filter(|group| !group.name.is_empty());
        let names: Vec<&str> = named.map(|group| &*group.name).collect();
        draw(HEIGHT + legend_height(names.len()), |canvas| {
            let (above, legend) = canvas.split_vertically(HEIGHT);
            let mut chart = with_axes(&above).build_cartesian_2d(
                -0.5..self.labels.len().max(1) as f64 - 0.5,
                least * 1.04..top,
            )?;
            chart
                .configure_mesh()
                .disable_x_mesh()
                .x_labels(0)
                .y_labels(6)
                .max_light_lines(0)
                .bold_line_style(GRID)
                .label_style(FONT)
                .y_label_formatter(&tick_label)
                .x_desc(shortened(&self.x_label, 40))
                .draw()?;
            let area = chart.plotting_area();
            let step = self.labels.len().div_ceil(MAX_LABELS).max(1);
            for (place, label) in self.labels.iter().enumerate().step_by(step) {
                let (x, y) = area.map_coordinate(&(place as f64, least * 1.04));
                let style = TextStyle::from(FONT).pos(Pos::new(HPos::Center, VPos::Top));
                let room = 48 * step / self.labels.len();
                canvas.draw(&Text::new(shortened(label, room), (x, y + 6), style))?;
            }
            for ((number, group), colour) in
                self.groups.iter().enumerate().zip(COLOURS.iter().cycle())
            {
                // Side by side, so that their whiskers do not hide each other.
                let shift = ((number as f64 + 0.5) / self.groups.len() as f64 - 0.5) * 0.2;
                let mut means = Vec::new();
                for (place, values) in group
                    .values
                    .iter()
                    .enumerate()
                    .filter(|(_, it)| !it.is_empty())
                {
                    let x = place as f64 + shift;
                    let (low, high) = least_and_greatest(values[0], values.iter().copied());
                    area.draw(&PathElement::new([(x, low), (x, high)], colour))?;
                    for &value in values.iter().filter(|_| values.len() <= MAX_DOTS) {
                        area.draw(&Circle::new((x, value), 3, colour.mix(0.6).filled()))?;
                    }
                    means.push((x, values.iter().sum::<f64>() / values.len() as f64));
                }
                area.draw(&PathElement::new(means, colour.stroke_width(2)))?;
            }
            draw_legend(&legend, names.iter().copied())
        })
    }
}
