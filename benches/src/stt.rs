//! The dissertation's staggering test: uneven load, and how far apart it leaves the clocks.

use anyhow::{Context, Result};

use crate::results::Results;
use crate::run::{Run, node};

const ROUNDS: u32 = 5;

pub fn all(quick: bool) -> Result<Results> {
    let nodes: u32 = if quick { 8 } else { 64 };
    let mut results = Results::with_plot("rank", "clock at its end (ms)");
    for policy in ["sfs", "sts", "exact"] {
        let run = Run::passing(
            &format!(
                "[scheduler]\npolicy = '{policy}'\ntick = '100us'\n{}count = {nodes}\nrun = 'vtsim-probe stagger $VT_INDEX {nodes} {ROUNDS}'",
                node("")
            ),
            &[],
        )?;
        // The test begins at one second. Rank 0 ends it, and the others all hear of that at once.
        let clock = |index| {
            Ok(*run
                .rows(&format!("n{index}"), "stdout")?
                .concat()
                .first()
                .context("no clock")? as f64
                / 1e6
                - 1e3)
        };
        let clocks = (2..=nodes).map(clock).collect::<Result<Vec<f64>>>()?;
        let (least, greatest) = clocks
            .iter()
            .fold((f64::MAX, f64::MIN), |(least, greatest), &clock| {
                (least.min(clock), greatest.max(clock))
            });
        results.cell(policy, "least_ms", least);
        results.cell(policy, "greatest_ms", greatest);
        results.cell(policy, "spread_ms", greatest - least);
        results.cell(policy, "late_frames", run.number("/frames/late")?);
        results.plot(policy, (1..nodes).map(f64::from).zip(clocks));
    }
    Ok(results)
}
