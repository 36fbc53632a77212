//! Real time varies from run to run, so each such figure is the median of several.

use anyhow::Result;

use crate::Figures;

pub fn runs(quick: bool) -> usize {
    if quick { 1 } else { 3 }
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Measures `runs` times. Every run must give the same figures in the same order.
pub fn of_figures(runs: usize, measure: impl Fn() -> Result<Figures>) -> Result<Figures> {
    let all: Vec<Figures> = (0..runs).map(|_| measure()).collect::<Result<_>>()?;
    let medians = all[0]
        .iter()
        .enumerate()
        .map(|(index, (name, _))| (name.clone(), median(all.iter().map(|run| run[index].1))));
    Ok(medians.collect())
}

/// The same, for figures that are known by their place.
pub fn of<const N: usize>(runs: usize, measure: impl Fn() -> Result<[f64; N]>) -> Result<[f64; N]> {
    let all: Vec<[f64; N]> = (0..runs).map(|_| measure()).collect::<Result<_>>()?;
    Ok(std::array::from_fn(|index| {
        median(all.iter().map(|run| run[index]))
    }))
}
