//! A benchmark's figures and its plot.

use std::fs;

use anyhow::Result;
use serde_json::{Map, Value};
use vtsim_report::chart::{Chart, Series};

use crate::run::beside;
use crate::{Figures, median};

#[derive(Default)]
pub struct Results {
    /// By row and column, in the order in which they came.
    table: Map<String, Value>,
    /// Those that stand alone.
    singles: Map<String, Value>,
    pub chart: Option<Chart>,
}

fn rounded(value: f64) -> Value {
    ((value * 1e3).round() / 1e3).into()
}

impl Results {
    pub fn with_plot(x_label: &'static str, y_label: &'static str) -> Self {
        Self {
            chart: Some(Chart {
                x_label,
                y_label,
                series: Vec::new(),
            }),
            ..Self::default()
        }
    }

    pub fn cell(&mut self, row: &str, column: &str, value: f64) {
        self.table.entry(row).or_insert(Value::Null)[column] = rounded(value);
    }

    /// A row with the medians of ours, of its reference, and of their ratio in each run. It returns
    /// the last.
    pub fn compare(
        &mut self,
        row: &str,
        runs: usize,
        measure: impl Fn() -> Result<[f64; 2]>,
    ) -> Result<f64> {
        let medians = median::of(runs, || {
            measure().map(|[ours, reference]| [ours, reference, ours / reference])
        })?;
        for (column, value) in ["ours", "reference", "ratio"].into_iter().zip(medians) {
            self.cell(row, column, value);
        }
        Ok(medians[2])
    }

    pub fn single(&mut self, name: &str, value: f64) {
        self.singles.insert(name.into(), rounded(value));
    }

    pub fn plot(&mut self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) {
        let series = Series {
            name: name.into(),
            points: points.into_iter().collect(),
        };
        self.chart
            .as_mut()
            .expect("the results have a plot")
            .series
            .push(series);
    }

    pub fn publish(mut self, name: &str) -> Result<()> {
        let rows = || {
            self.table
                .iter()
                .filter_map(|(row, cells)| Some((row, cells.as_object()?)))
        };
        let columns: Map<_, _> = rows().flat_map(|(_, cells)| cells.clone()).collect();
        let line = |row: &str, cell: &dyn Fn(&str) -> String| {
            let cells = columns
                .keys()
                .map(|column| format!("  {:>1$}", cell(column), column.len().max(9)));
            println!("{row:32}{}", cells.collect::<String>());
        };
        if !columns.is_empty() {
            line("", &|column| column.into());
        }
        for (row, cells) in rows() {
            line(row, &|column| {
                cells.get(column).map_or("-".into(), Value::to_string)
            });
        }
        for (name, value) in &self.singles {
            println!("{name:32}  {:>9}", value.to_string());
        }
        if let Some(chart) = &self.chart {
            let folder = beside("plots")?;
            fs::create_dir_all(&folder)?;
            let path = folder.join(format!("{name}.svg"));
            fs::write(&path, chart.to_svg()?)?;
            println!("plot: {}", path.display());
        }
        self.table.append(&mut self.singles);
        println!("{}", Value::from(self.table));
        Ok(())
    }
}

impl From<Figures> for Results {
    fn from(figures: Figures) -> Self {
        let mut results = Self::default();
        figures
            .iter()
            .for_each(|(name, value)| results.single(name, *value));
        results
    }
}
