//! What a second rig gains, and what a window costs.

use anyhow::Result;

use crate::Figures;
use crate::run::{Run, node};

fn run_s(latency: &str, millions: u32, jobs: &str) -> Result<(f64, f64)> {
    let scenario = format!(
        "[network]\nlatency = '{latency}'\n{}count = 4\nrun = 'vtsim-probe spin {millions}'",
        node("")
    );
    let run = Run::passing(&scenario, &["--jobs", jobs])?;
    Ok((run.number("/wall_s/run")?, run.number("/virtual_ns")? / 1e9))
}

pub fn all(quick: bool) -> Result<Figures> {
    let millions = if quick { 500 } else { 5000 };
    let ((one, _), (two, _)) = (run_s("25ms", millions, "1")?, run_s("25ms", millions, "2")?);
    // The same work in windows of 25 ms, and of 100 µs.
    let ((few, _), (many, virtual_s)) = (run_s("25ms", 300, "2")?, run_s("100us", 300, "2")?);
    Ok(vec![
        ("one_rig_s".into(), one),
        ("two_rigs_s".into(), two),
        ("speedup".into(), one / two),
        (
            "window_ms".into(),
            (many - few) * 1e3 / (virtual_s / 100e-6),
        ),
    ])
}
