//! The page that plots a sweep's table.

use std::path::Path;

use csv::StringRecord;
use maud::{Markup, html};
use vtsim_results::Sweep;
use vtsim_results::files::{self, read_main, unreadable};
use vtsim_results::tables::unmarked;

use crate::ReportError;
use crate::frame::{self, figure, troubles};
use crate::spread::{Group, Spread};

const MAX_PLOTS: usize = 24;
const MAX_SERIES: usize = 12;
const MAX_ROWS: usize = 500;

/// In the order of their first rows.
fn distinct(values: impl Iterator<Item = String>) -> Vec<String> {
    let mut seen = std::collections::BTreeSet::new();
    values.filter(|value| seen.insert(value.clone())).collect()
}

fn cell(row: &StringRecord, column: usize) -> &str {
    unmarked(row.get(column).unwrap_or_default())
}

/// Which rows go where in every plot.
struct Layout<'a> {
    rows: &'a [StringRecord],
    /// The column along the horizontal axis, and the other keys' columns.
    across: usize,
    others: Vec<usize>,
}

impl<'a> Layout<'a> {
    /// Across goes a key whose values are quantities, and of those the one with the most. With no
    /// keys it is the seed.
    fn new(sweep: &Sweep, rows: &'a [StringRecord]) -> Self {
        let keys = 1..=sweep.keys.len();
        let fitness = |&column: &usize| {
            let values = distinct(rows.iter().map(|row| cell(row, column).into()));
            let is_quantity =
                |value: &String| value.trim_start_matches('-').starts_with(char::is_numeric);
            (
                values.len() > 1,
                values.iter().all(is_quantity),
                values.len(),
            )
        };
        let across = keys.clone().max_by_key(fitness).unwrap_or(1);
        let others = keys.filter(|&column| column != across).collect();
        Self {
            rows,
            across,
            others,
        }
    }

    fn series_of(&self, row: &StringRecord) -> String {
        Vec::from_iter(self.others.iter().map(|&column| cell(row, column))).join(", ")
    }

    fn series(&self) -> Vec<String> {
        distinct(self.rows.iter().map(|row| self.series_of(row)))
    }

    fn spread(&self, x_label: &str, column: usize) -> Spread {
        let labels = distinct(self.rows.iter().map(|row| cell(row, self.across).into()));
        let empty = |name| Group {
            name,
            values: vec![Vec::new(); labels.len()],
        };
        let mut groups: Vec<_> = self
            .series()
            .into_iter()
            .take(MAX_SERIES)
            .map(empty)
            .collect();
        for row in self.rows {
            let (name, label) = (self.series_of(row), cell(row, self.across));
            if let Some(group) = groups.iter_mut().find(|group| group.name == name)
                && let Some(place) = labels.iter().position(|other| other == label)
            {
                group.values[place].extend(cell(row, column).parse::<f64>());
            }
        }
        Spread {
            x_label: x_label.into(),
            labels,
            groups,
        }
    }
}

pub(crate) fn render(folder: &Path) -> Result<Markup, ReportError> {
    let sweep: Sweep = read_main(folder, files::SWEEP)?;
    let path = folder.join(files::SWEEP_TABLE);
    let rows = csv::Reader::from_path(&path).and_then(|rows| rows.into_records().collect());
    let rows: Vec<StringRecord> = rows.map_err(unreadable(&path))?;
    let (layout, columns) = (Layout::new(&sweep, &rows), Vec::from_iter(sweep.columns()));
    let first_metric = sweep.first_metric();
    let is_worth_a_plot = |&column: &usize| {
        let varies = rows
            .iter()
            .any(|row| cell(row, column) != cell(&rows[0], column));
        column < first_metric + sweep.metrics.len() || varies
    };
    let plotted: Vec<_> = (first_metric..columns.len())
        .filter(is_worth_a_plot)
        .collect();
    let body = html! {
        (troubles(sweep.error.as_ref(), &sweep.warnings))
        dl {
            dt { "Scenario" } dd { (sweep.scenario) }
            dt { "Runs" } dd { (sweep.runs) ", of which " (sweep.failed_runs) " failed" }
        }
        h2 { "Plots" }
        p.note {
            "A dot is a run. A line joins the means over the seeds, and a whisker spans from the least to the greatest."
            @if !layout.others.is_empty() {
                " There is a line for each " (Vec::from_iter(layout.others.iter().map(|&it| columns[it])).join(" and ")) "."
            }
            @if plotted.len() > MAX_PLOTS || layout.series().len() > MAX_SERIES { " Not all are drawn." }
        }
        section {
            @for &column in plotted.iter().take(MAX_PLOTS) {
                (figure(columns[column], &layout.spread(columns[layout.across], column).to_svg()?, ""))
            }
        }
        h2 { "Runs" }
        div.wide {
            table.note {
                tr { @for name in &columns { th { (name) } } }
                @for row in rows.iter().take(MAX_ROWS) {
                    tr { @for column in 0..columns.len() { td.word { (cell(row, column)) } } }
                }
            }
        }
        @if rows.len() > MAX_ROWS { p.note { "The rest are in " (files::SWEEP_TABLE) "." } }
    };
    Ok(frame::page(folder, sweep.outcome, &body))
}
