//! What the rig costs in real time, each figure against a reference from the same run.

use anyhow::{Result, ensure};

use crate::median::{self, median};
use crate::plain;
use crate::results::Results;
use crate::rig::{IDLE_HOUR, peak_mib};
use crate::run::Run;

const BULK_BYTES: u32 = 8_000_000;

fn compare(results: &mut Results, measure: &str, [ours, reference]: [f64; 2]) {
    results.cell(measure, "ours", ours);
    results.cell(measure, "reference", reference);
    results.cell(measure, "ratio", ours / reference);
}

/// Seconds to time 0: the plain way, our first boot, and from our saved rig.
fn boot_s(nodes: u8, runs: usize) -> Result<[f64; 3]> {
    let scenario = format!(
        "[[node]]\nname = 'n'\ncount = {nodes}\nmemory = '64MiB'\nprograms = [PROBE]\nrun = ':'"
    );
    Run::passing(&scenario, &[])?;
    median::of(runs, || {
        Ok([
            plain::run(nodes.into(), 0)?.last_time_of("up")?,
            Run::from_cold(&scenario)?.number("/wall_s/boot")?,
            Run::passing(&scenario, &[])?.number("/wall_s/boot")?,
        ])
    })
}

fn boot(results: &mut Results, most: u8, runs: usize) -> Result<()> {
    let (two, many) = (boot_s(2, runs)?, boot_s(most, runs)?);
    let each = |way: usize| (many[way] - two[way]) / f64::from(most - 2);
    for (way, name) in ["plain", "first", "saved"].into_iter().enumerate() {
        results.plot(name, [(2.0, two[way]), (most.into(), many[way])]);
    }
    compare(results, "start_first_s", [two[1], two[0]]);
    compare(results, "further_node_first_s", [each(1), each(0)]);
    // A restore is no boot, so it has no reference.
    results.cell("start_saved_s", "ours", two[2]);
    results.cell("further_node_saved_s", "ours", each(2));
    Ok(())
}

/// Ours, and credit2's.
fn cpu_bound_s(millions: u32) -> Result<[f64; 2]> {
    let scenario = format!(
        "[[node]]\nname = 'n'\ncount = 4\nprograms = [PROBE]\nrun = 'vtsim-probe spin {millions}'"
    );
    let [ours, credit2] = ["nsx", "credit2"].map(|scheduler| {
        Run::passing(&scenario, &["--scheduler", scheduler])?.number("/wall_s/run")
    });
    Ok([ours?, credit2?])
}

/// Ours, and a bridge's.
fn frame_ms(trips: u32) -> Result<[f64; 2]> {
    let scenario = format!(
        "[[node]]\nname = 'a'\nprograms = [PROBE]\nservices = ['vtsim-probe echo']\n[[node]]\nname = 'b'\nprograms = [PROBE]\nstart = '1s'\n\
         run = 'vtsim-probe round-trips a 9 >/dev/null; echo begin; vtsim-probe round-trips a {trips} >/dev/null; echo end'"
    );
    let [ours, bridge] = [Run::passing(&scenario, &[])?.lines, plain::run(2, trips)?]
        .map(|lines| lines.begin_to_end());
    Ok([ours?, bridge?].map(|seconds| seconds * 500.0 / f64::from(trips)))
}

/// The real seconds of one download between default nodes, and its frames.
fn bulk_tcp(bytes: u32) -> Result<[f64; 2]> {
    let scenario = format!(
        "[network]\nlatency = '5ms'\nbandwidth = '100Mbit'\n\
         [[node]]\nname = 'a'\nservices = ['truncate -s {bytes} /tmp/data; httpd -f -h /tmp']\n\
         [[node]]\nname = 'b'\nstart = '1s'\nrun = 'wget -q -O /dev/null http://198.18.0.1/data'"
    );
    let run = Run::passing(&scenario, &[])?;
    Ok([run.number("/wall_s/run")?, run.number("/frames/sent")?])
}

/// Half of the nodes make round trips to the other half, all at once, between two marks. A large rig
/// takes long to boot, so one run has all the `rounds`.
fn frame_ms_among(nodes: u32, frames: u32, rounds: usize) -> Result<f64> {
    let (pairs, trips) = (nodes / 2, frames / nodes);
    let scenario = format!(
        "[network]\nlatency = '200us'\n\
         [[node]]\nname = 'a'\ncount = {pairs}\nprograms = [PROBE]\nservices = ['vtsim-probe chatter b$VT_INDEX {trips} 2 {rounds}']\n\
         [[node]]\nname = 'b'\ncount = {pairs}\nprograms = [PROBE]\nservices = ['vtsim-probe echo']\n\
         [[node]]\nname = 'marks'\nrun = 'sleep 1.1; for _ in $(seq {rounds}); do sleep 0.8; echo begin; sleep 1.2; echo end; done'"
    );
    let run = Run::passing(&scenario, &[])?;
    ensure!(
        run.number("/frames/delivered")?
            == f64::from(frames) * rounds as f64 + f64::from(2 * nodes),
        "the round trips were not all made"
    );
    let marks = run.lines.times_of("begin").zip(run.lines.times_of("end"));
    Ok(median(marks.map(|(begin, end)| end - begin)) * 1e3 / f64::from(frames))
}

pub fn all(quick: bool) -> Result<Results> {
    let mut results = Results::with_plot("nodes", "seconds to time 0");
    let (scale, runs) = (if quick { 8 } else { 1 }, median::runs(quick));
    boot(&mut results, if quick { 3 } else { 10 }, runs)?;
    let cpu_bound = median::of(runs, || cpu_bound_s(4000 / scale))?;
    compare(&mut results, "cpu_bound_s", cpu_bound);
    let frame = median::of(runs, || frame_ms(8000 / scale))?;
    compare(&mut results, "frame_ms", frame);
    let [seconds, frames] = median::of(runs, || bulk_tcp(BULK_BYTES / scale))?;
    results.cell("bulk_tcp_s", "ours", seconds);
    results.cell("bulk_tcp_frames", "ours", frames);
    let idle_hour = median::of(runs, || {
        Ok([Run::passing(IDLE_HOUR, &[])?.number("/wall_s/run")?, 3600.0])
    })?;
    compare(&mut results, "idle_hour_s", idle_hour);
    let (few, many, frames) = (16 / scale, 256 / scale, 16_384 / scale);
    let (among_few, among_many) = (
        frame_ms_among(few, frames, runs)?,
        frame_ms_among(many, frames, runs)?,
    );
    compare(
        &mut results,
        &format!("frame_at_{many}_nodes_ms"),
        [among_many, among_few],
    );
    compare(
        &mut results,
        &format!("memory_at_{many}_nodes_gib"),
        [peak_mib()? / 1024.0, 16.0],
    );
    Ok(results)
}
