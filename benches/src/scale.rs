//! What a node costs in memory and real time, and how many of them run on this machine.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use vtsim_rig::{SAVED_RIGS, cache_folder};

use crate::jobs::measure;
use crate::median::{self, median};
use crate::memory::with_peak_mib;
use crate::order::{LOG, mean_eunits};
use crate::results::Results;
use crate::run::{FROM_COLD, Run, beside};

fn idle(nodes: u32) -> String {
    format!("[[node]]\nname = 'n'\ncount = {nodes}\nrun = 'sleep 3'")
}

/// Three seconds of clusters of eight, so that a node has as much to do at any size.
fn serf(nodes: u32) -> String {
    format!(
        "stop = '3s'\n[[node]]\nname = 'n'\ncount = {nodes}\nprograms = ['serf']\n\
         services = ['place=$(((VT_INDEX - 1) % 8)); usleep $((50000 * place)); \
         exec serf agent -node $VT_NODE -iface eth0 -join 198.18.0.$((VT_INDEX - place)) -log-level err']"
    )
}

/// The peak MiB and the seconds of a first boot, for each node between the two sizes.
fn further_node(vtctl: &Path, scenario: fn(u32) -> String, sizes: [u32; 2]) -> Result<[f64; 2]> {
    let [few, many] = sizes.map(|nodes| -> Result<_> {
        let (run, mib) = with_peak_mib(|| Run::by(vtctl, &scenario(nodes), &[], FROM_COLD))?;
        Ok([mib, run.number("/wall_s/boot")?])
    });
    let (few, many) = (few?, many?);
    Ok([0, 1].map(|figure| (many[figure] - few[figure]) / f64::from(sizes[1] - sizes[0])))
}

fn further_nodes(results: &mut Results, quick: bool, against: Option<&Path>) -> Result<()> {
    let (sizes, runs) = (if quick { [2, 6] } else { [8, 104] }, median::runs(quick));
    for (name, scenario) in [("idle", idle as fn(u32) -> String), ("serf", serf)] {
        let [mib, boot_s, other_mib, other_boot_s, mib_ratio, boot_ratio] =
            median::of(runs, || {
                let [mib, boot_s] = further_node(&beside("vtctl")?, scenario, sizes)?;
                let others = against.map(|other| further_node(other, scenario, sizes));
                let [other_mib, other_boot_s] = others.transpose()?.unwrap_or([mib, boot_s]);
                let ratios = [mib / other_mib, boot_s / other_boot_s];
                Ok([mib, boot_s, other_mib, other_boot_s, ratios[0], ratios[1]])
            })?;
        for (figure, values) in [
            ("mib", [mib, other_mib, mib_ratio]),
            ("boot_s", [boot_s, other_boot_s, boot_ratio]),
        ] {
            let cells = ["ours", "reference", "ratio"].into_iter().zip(values);
            for (column, value) in cells.take(if against.is_some() { 3 } else { 1 }) {
                results.cell(&format!("further_{name}_node_{figure}"), column, value);
            }
        }
    }
    Ok(())
}

/// A run marks its saved rig as the one that was used last.
fn saved_mib(vtctl: &Path) -> Result<f64> {
    Run::by(vtctl, &idle(16), &[], &[])?;
    let entries = fs::read_dir(cache_folder()?.join(SAVED_RIGS))?.flatten();
    let files = entries.filter_map(|entry| entry.metadata().ok());
    let newest = files.max_by_key(|file| file.modified().ok());
    Ok(newest.context("no rig was saved")?.len() as f64 / f64::from(1 << 20))
}

/// Half of the nodes make round trips to the other half, all at once, between two marks. A large rig
/// takes long to boot, so one run has all the `rounds`.
fn frame_ms_among(nodes: u32, frames: u32, rounds: usize) -> Result<f64> {
    let (pairs, trips) = (nodes / 2, frames / nodes);
    let scenario = format!(
        "[network]\nlatency = '200us'\n\
         [[node]]\nname = 'a'\ncount = {pairs}\nprograms = [PROBE]\nservices = ['host=$((VT_INDEX + {pairs})); \
         exec vtsim-probe chatter 198.18.$((host / 256)).$((host % 256)) {trips} 2 {rounds}']\n\
         [[node]]\nname = 'b'\ncount = {pairs}\nprograms = [PROBE]\nservices = ['vtsim-probe echo']\n\
         [[node]]\nname = 'marks'\nrun = 'sleep 1.1; for _ in $(seq {rounds}); do sleep 0.8; echo begin; sleep 1.2; echo end; done'"
    );
    let run = Run::passing(&scenario, &[])?;
    ensure!(
        run.number("/frames/delivered")?
            == f64::from(frames) * rounds as f64 + f64::from(2 * nodes),
        "the round trips were not all made"
    );
    let marks = run.lines.times_of_ending("begin");
    let marks = marks.zip(run.lines.times_of_ending("end"));
    Ok(median(marks.map(|(begin, end)| end - begin)) * 1e3 / f64::from(frames))
}

/// The test of order with constant delay, in which every node takes part.
fn largest(results: &mut Results, nodes: u32) -> Result<()> {
    let [high, low] = u16::try_from(nodes)?.to_be_bytes();
    let last = format!("198.18.{high}.{low}");
    let scenario = format!(
        "[[node]]\nname = 'n'\ncount = {}\nmemory = '64MiB'\nprograms = [PROBE]\n\
         services = ['[ $VT_INDEX = 1 ] && role=low || role=mid; exec vtsim-probe $role {last}']\n\
         [[node]]\nname = 'high'\nmemory = '64MiB'\nprograms = [PROBE]\nstart = '1s'\n\
         run = 'vtsim-probe high 3 {nodes}; sleep 1'",
        nodes - 1
    );
    let (run, mib) = with_peak_mib(|| Run::from_cold(&scenario))?;
    let arrivals = run.rows("n1", LOG)?;
    ensure!(
        arrivals.len() == 3 * (nodes as usize - 2),
        "messages were lost"
    );
    let row = format!("cnd_{nodes}_nodes");
    results.cell(&row, "eunits", mean_eunits(&arrivals, nodes.into())?);
    note_costs(results, &row, &run, mib)
}

fn note_costs(results: &mut Results, row: &str, run: &Run, mib: f64) -> Result<()> {
    results.cell(row, "boot_s", run.number("/wall_s/boot")?);
    results.cell(row, "run_s", run.number("/wall_s/run")?);
    results.cell(row, "peak_gib", mib / 1024.0);
    Ok(())
}

pub fn all(quick: bool, against: Option<&Path>) -> Result<Results> {
    let mut results = Results::default();
    further_nodes(&mut results, quick, against)?;
    measure(&mut results, ("saved_16_nodes_mib", 1, against), saved_mib)?;
    let (many, frames, rounds) = if quick {
        (40, 1600, 1)
    } else {
        (4000, 32_000, 5)
    };
    // In this order no long boot lies between the two, in which the machine's speed could change.
    let figures = [
        frame_ms_among(many, frames, rounds)?,
        frame_ms_among(16, frames, rounds)?,
    ];
    results.compare(&format!("frame_among_{many}_ms"), 1, || Ok(figures))?;
    largest(&mut results, if quick { 40 } else { 4000 })?;
    Ok(results)
}

pub fn serf_example(quick: bool) -> Result<Results> {
    let flags = ["--set", "node.member.count=19"];
    let flags = if quick { &flags[..] } else { &[] };
    let example = include_str!("../../examples/serf.toml");
    let (run, mib) = with_peak_mib(|| Run::with_environment(example, flags, FROM_COLD))?;
    let mut results = Results::default();
    note_costs(&mut results, "serf", &run, mib)?;
    results.cell("serf", "virtual_s", run.number("/virtual_ns")? / 1e9);
    results.cell("serf", "frames", run.number("/frames/sent")?);
    Ok(results)
}
