//! What the rig costs in real time, each figure against a reference from the same run.

use anyhow::{Result, ensure};

use crate::plain;
use crate::results::Results;
use crate::rig::{IDLE_HOUR, peak_mib};
use crate::run::Run;

fn compare(results: &mut Results, measure: &str, ours: f64, reference: f64) {
    results.cell(measure, "ours", ours);
    results.cell(measure, "reference", reference);
    results.cell(measure, "ratio", ours / reference);
}

fn boot(results: &mut Results, most: u8) -> Result<()> {
    let mut times = Vec::new();
    for nodes in [2, most] {
        let scenario = format!(
            "[[node]]\nname = 'n'\ncount = {nodes}\nmemory = '64MiB'\nprograms = [PROBE]\nrun = ':'"
        );
        let plain = plain::run("max", nodes.into(), 0)?.last_time_of("up")?;
        Run::passing(&scenario, &[])?;
        let [first, saved] = [Run::from_cold(&scenario)?, Run::passing(&scenario, &[])?]
            .map(|run| run.number("/wall_s/boot"));
        times.push([plain, first?, saved?]);
    }
    let each = |way: usize| (times[1][way] - times[0][way]) / f64::from(most - 2);
    for (way, name) in ["plain", "first", "saved"].into_iter().enumerate() {
        results.plot(name, [(2.0, times[0][way]), (most.into(), times[1][way])]);
        if way > 0 {
            compare(
                results,
                &format!("start_{name}_s"),
                times[0][way],
                times[0][0],
            );
            compare(
                results,
                &format!("further_node_{name}_s"),
                each(way),
                each(0),
            );
        }
    }
    Ok(())
}

fn cpu(results: &mut Results, millions: u32) -> Result<()> {
    let scenario = format!(
        "[[node]]\nname = 'n'\ncount = 4\nprograms = [PROBE]\nrun = 'vtsim-probe spin {millions}'"
    );
    let [ours, credit2] = ["nsx", "credit2"].map(|scheduler| {
        Run::passing(&scenario, &["--scheduler", scheduler])?.number("/wall_s/run")
    });
    compare(results, "cpu_bound_s", ours?, credit2?);
    Ok(())
}

fn frames(results: &mut Results, trips: u32) -> Result<()> {
    let scenario = format!(
        "[[node]]\nname = 'a'\nprograms = [PROBE]\nservices = ['vtsim-probe echo']\n[[node]]\nname = 'b'\nprograms = [PROBE]\nstart = '1s'\n\
         run = 'vtsim-probe round-trips a 9 >/dev/null; echo begin; vtsim-probe round-trips a {trips} >/dev/null; echo end'"
    );
    // The bridge gets our processor too, which copies faster.
    let [ours, bridge] = [
        Run::passing(&scenario, &[])?.lines,
        plain::run("max,-erms", 2, trips)?,
    ]
    .map(|lines| lines.begin_to_end());
    let each_ms = |seconds: f64| seconds * 500.0 / f64::from(trips);
    compare(results, "frame_ms", each_ms(ours?), each_ms(bridge?));
    Ok(())
}

/// Half of the nodes make round trips to the other half, all at once, between two marks.
fn frame_ms_among(nodes: u32, frames: u32) -> Result<f64> {
    let (pairs, trips) = (nodes / 2, frames / nodes);
    let scenario = format!(
        "[network]\nlatency = '200us'\n\
         [[node]]\nname = 'a'\ncount = {pairs}\nprograms = [PROBE]\nservices = ['vtsim-probe chatter b$VT_INDEX {trips} 2']\n\
         [[node]]\nname = 'b'\ncount = {pairs}\nprograms = [PROBE]\nservices = ['vtsim-probe echo']\n\
         [[node]]\nname = 'marks'\nrun = 'sleep 1.9; echo begin; sleep 1.2; echo end'"
    );
    let run = Run::passing(&scenario, &[])?;
    ensure!(
        run.number("/frames/delivered")? == f64::from(frames + 2 * nodes),
        "the round trips were not all made"
    );
    Ok(run.lines.begin_to_end()? * 1e3 / f64::from(frames))
}

pub fn all(quick: bool) -> Result<Results> {
    let mut results = Results::with_plot("nodes", "seconds to time 0");
    let scale = if quick { 8 } else { 1 };
    boot(&mut results, if quick { 3 } else { 10 })?;
    cpu(&mut results, 4000 / scale)?;
    frames(&mut results, 16_000 / scale)?;
    compare(
        &mut results,
        "idle_hour_s",
        Run::passing(IDLE_HOUR, &[])?.number("/wall_s/run")?,
        3600.0,
    );
    let (few, many) = (16 / scale, 256 / scale);
    let (among_few, among_many) = (
        frame_ms_among(few, 32_768 / scale)?,
        frame_ms_among(many, 32_768 / scale)?,
    );
    compare(
        &mut results,
        &format!("frame_at_{many}_nodes_ms"),
        among_many,
        among_few,
    );
    compare(
        &mut results,
        &format!("memory_at_{many}_nodes_gib"),
        peak_mib()? / 1024.0,
        16.0,
    );
    Ok(results)
}
