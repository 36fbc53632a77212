//! `sweep.json`, which names the columns of `sweep.csv`.

use serde::{Deserialize, Serialize};

use crate::files::FORMAT;
use crate::summary::Outcome;

/// They come between the keys and the metrics.
const FIXED_COLUMNS: [&str; 3] = ["seed", "outcome", "cause"];

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Sweep {
    format: u32,
    pub runs: u64,
    pub failed_runs: u64,
    pub outcome: Outcome,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// The first few failures and warnings.
    pub warnings: Vec<String>,
    pub scenario: String,
    /// These three name columns: the swept keys, what the nodes reported, and the summary's figures.
    pub keys: Vec<String>,
    pub metrics: Vec<String>,
    figures: Vec<String>,
}

impl Sweep {
    pub fn new(scenario: String, keys: Vec<String>, figures: Vec<String>) -> Self {
        Self {
            format: FORMAT,
            scenario,
            keys,
            figures,
            ..Self::default()
        }
    }

    /// The column of the first metric.
    pub fn first_metric(&self) -> usize {
        1 + self.keys.len() + FIXED_COLUMNS.len()
    }

    /// Those of `sweep.csv`.
    pub fn columns(&self) -> impl Iterator<Item = &str> {
        let [keys, metrics, figures] = [&self.keys, &self.metrics, &self.figures]
            .map(|names| names.iter().map(String::as_str));
        let first = ["run"].into_iter().chain(keys).chain(FIXED_COLUMNS);
        first.chain(metrics).chain(figures)
    }
}
